"""The state folder, which gives an instance its lasting identity."""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from streamer.service.config import StartupError

STATE_FORMAT = 1


@dataclass(frozen=True)
class State:
    """`is_lasting` is false for the temporary folder of a service that was given none."""

    folder: Path
    instance: str
    is_lasting: bool


@contextmanager
def open_state(folder: Path | None) -> Iterator[State]:
    """Open or create a state folder; without one, use a temporary folder."""
    if folder is not None:
        yield State(folder, _instance_id(folder), is_lasting=True)
        return
    with TemporaryDirectory(prefix="ecg-streamer-") as name:
        yield State(Path(name), _instance_id(Path(name)), is_lasting=False)


def _instance_id(folder: Path) -> str:
    path = folder / "instance.json"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not path.exists():
            draft = path.with_suffix(".new")
            draft.write_text(json.dumps({"format": STATE_FORMAT, "id": secrets.token_hex(6)}))
            draft.replace(path)
        stored = json.loads(path.read_bytes())
        if stored["format"] != STATE_FORMAT:
            raise StartupError(
                f"{path} has format {stored['format']!r}; this version reads {STATE_FORMAT}"
            )
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", stored["id"]):
            raise ValueError
        return str(stored["id"])
    except OSError as error:
        raise StartupError(f"cannot use the state folder {folder}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise StartupError(f"{path} is damaged: restore it, or delete it for a new id") from None
