"""The error for a message that cannot be accepted."""

import reprlib

CODES = (
    *("malformed", "too_large", "unsupported_version", "invalid_field"),
    *("late", "finished_session", "session_mismatch", "too_many_sessions"),
    *("invalid_device", "too_many_devices", "overload", "internal"),
    *("unknown_device", "unknown_alert", "retained_command", "erased_patient"),
)


class ProtocolError(ValueError):
    """A frame, profile or command was refused. `code` is stable; the text is for people."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


def quote(value: object) -> str:
    """Return a short, printable form of an untrusted value, for an error message."""
    return reprlib.repr(value)[:80]
