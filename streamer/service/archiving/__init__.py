"""The main process's part in the archive: running backfill, and reading a stay."""
