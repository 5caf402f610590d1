"""The archive's errors."""


class ArchiveError(Exception):
    """The archive cannot be read or written. The text says why, and names no device."""


class SpanError(ValueError):
    """A span cannot be given as one excerpt."""
