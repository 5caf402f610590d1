"""How messages get in: the MQTT connection, the embedded broker, and the checks on arrival."""
