"""How messages get out: the outbox, and a `Sink` for each destination."""
