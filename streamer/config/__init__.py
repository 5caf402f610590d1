"""Settings files and credentials."""
