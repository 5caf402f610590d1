"""MQTT: the connection to a broker, and the embedded broker."""
