"""Logging to standard error, as text or as JSON lines.

An exception's message may quote patient data, so only its type and its traceback are written.
"""

import json
import logging
import traceback
from datetime import UTC, datetime
from typing import Literal

LogFormat = Literal["text", "json", "bare"]


def set_up_logging(form: LogFormat) -> None:
    """Send this process's log, and its warnings, to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)


class _Formatter(logging.Formatter):
    def __init__(self, form: LogFormat) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        text = record.getMessage()
        if record.exc_info and (error := record.exc_info[1]):
            frames = reversed(traceback.extract_tb(error.__traceback__))
            places = " < ".join(f"{f.name} ({f.filename}:{f.lineno})" for f in frames)
            text += f": {type(error).__name__} in {places}"
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._form == "json":
            level = record.levelname.lower()
            return json.dumps(
                {"time": time, "level": level, "logger": record.name, "message": text}
            )
        line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
        return line if self._form == "bare" else f"{time} {record.levelname} {line}"
