"""Telling the operator about a lasting problem without flooding the log."""

import logging
import time

log = logging.getLogger("ecg_gateway")

_REPEAT_S = 60.0


class Notices:
    """Logs a warning about each subject at most once a minute."""

    def __init__(self) -> None:
        self._said_at: dict[str, float] = {}

    def warn(self, subject: str, text: str) -> None:
        now = time.monotonic()
        if subject not in self._said_at or now - self._said_at[subject] >= _REPEAT_S:
            self._said_at[subject] = now
            log.warning("%s", text)

    def resolve(self, subject: str, text: str) -> None:
        """Log `text` if there was a warning about the subject."""
        if self._said_at.pop(subject, None) is not None:
            log.info("%s", text)
