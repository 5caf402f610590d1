"""The backend for a cluster: the log, the ownership and all state are in NATS JetStream."""
