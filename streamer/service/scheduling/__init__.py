"""Which log entries each worker analyses next, and how its results are committed."""
