"""One machine: messages come over MQTT, and the log and the state are in SQLite."""
