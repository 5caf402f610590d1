"""The commands that analyse files: `analyze` and `compare`."""
