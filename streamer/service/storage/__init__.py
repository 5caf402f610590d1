"""What the service keeps on disk: its identity, journal, checkpoints, outbox and history."""
