"""Saving a monitor, and reading every format that a release has saved."""
