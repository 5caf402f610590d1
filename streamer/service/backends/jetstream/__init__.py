"""A cluster: the log, the ownership and the state are in NATS JetStream."""
