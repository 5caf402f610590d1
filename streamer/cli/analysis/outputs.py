"""The machine-readable outputs of `analyze`: JSON lines and CSV."""

import csv
import json
import sys
from collections.abc import Iterable
from tempfile import TemporaryFile
from typing import Protocol

from streamer.protocol.events import Alert, Event, Result, to_json
from streamer.protocol.findings import in_words
from streamer.records.recording import Recording

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_LAST_COLUMNS = ("serial_score", "rhythm", "beat_labels")  # after those of every lead and feature


class Output(Protocol):
    """An output format of `analyze`. It gets each recording in turn, and is then closed."""

    def write(self, recording: Recording, events: Iterable[Event]) -> None: ...

    def close(self) -> None: ...


class JsonOutput:
    """Prints one message per line, as the service would publish it."""

    def write(self, recording: Recording, events: Iterable[Event]) -> None:
        for event in events:
            print(to_json(event.to_dict()))

    def close(self) -> None:
        sys.stdout.flush()


class CsvOutput:
    """Prints one row per window.

    The columns depend on the leads of all recordings, so the rows stay in a temporary file until
    the end.
    """

    def __init__(self) -> None:
        self._rows = TemporaryFile("w+", encoding="ascii")  # noqa: SIM115
        self._columns: dict[str, None] = {}

    def write(self, recording: Recording, events: Iterable[Event]) -> None:
        result, open_kinds = None, dict[str, str]()  # by the alert's id
        for event in events:  # a window's alerts follow its result
            if isinstance(event, Result):
                self._add(result, open_kinds)
                result = event
            elif isinstance(event, Alert) and event.state == "cleared":
                open_kinds.pop(event.id, None)
            elif isinstance(event, Alert):
                open_kinds[event.id] = event.kind
        self._add(result, open_kinds)

    def close(self) -> None:
        with self._rows as rows:
            rows.seek(0)
            columns = sorted(self._columns, key=lambda name: name in _LAST_COLUMNS)
            writer = csv.DictWriter(sys.stdout, columns, lineterminator="\n")
            if self._columns:
                writer.writeheader()
            writer.writerows(json.loads(row) for row in rows)

    def _add(self, result: Result | None, open_kinds: dict[str, str]) -> None:
        if result is None:
            return
        quality, cdg = result.quality, dict.fromkeys(("thi", "shi", "lz")) | dict(result.cdg or {})
        row: dict[str, object] = {
            "device": result.device,
            "start_s": result.start_s,
            "end_s": result.end_s,
            "time": result.time,
            "quality_ok": quality.ok,
            "reasons": " ".join(quality.reasons),
            "bad_leads": " ".join(quality.bad_leads),
            "warnings": " ".join(quality.warnings),
            "heart_rate_bpm": result.heart_rate_bpm,
            "beats": len(result.beats.r_s),
            "score": result.score,
            "positive": result.positive,
            "model": result.model,
            "open_alerts": " ".join(sorted(open_kinds.values())),
            "explanation": in_words(result.explanation),
            **{f"cdg_{name}": value for name, value in cdg.items()},
            **{f"st_uv_{lead}": level for lead, level in result.st_uv.items()},
            **{f"st_change_uv_{lead}": change for lead, change in result.st_change_uv.items()},
            **(result.features or {}),
            "serial_score": result.serial_score,
            "rhythm": result.rhythm,
            "beat_labels": "".join(result.beats.label),
        }
        self._columns |= dict.fromkeys(row)
        print(json.dumps({name: _cell(value) for name, value in row.items()}), file=self._rows)


def _cell(value: object) -> object:
    """Format a value for CSV, so that a spreadsheet cannot run text as a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
