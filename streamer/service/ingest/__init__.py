"""How messages get in: the checks on arrival, writing the log, and the embedded broker."""
