"""The backend for one machine: messages come over MQTT, and everything is stored in SQLite."""
