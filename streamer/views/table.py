"""A recording's windows as the rows of a table."""

from collections.abc import Iterable, Iterator

from streamer.protocol.events import PAPER_MODELS, Alert, Event, Result
from streamer.protocol.findings import in_words

Row = dict[str, object]

_PAPER_COLUMNS = {name: f"paper_score_{name.replace('-', '_')}" for name in PAPER_MODELS}
_LAST_COLUMNS = ("serial_score", "rhythm", "beat_labels", *_PAPER_COLUMNS.values(), "coverage")


def table_rows(events: Iterable[Event]) -> Iterator[Row]:
    """Yield a row for each result, with the kinds of alert that are open after it."""
    result, open_kinds = None, dict[str, str]()  # by the alert's id
    for event in events:  # a window's alerts follow its result
        if isinstance(event, Result):
            if result:
                yield _row(result, open_kinds.values())
            result = event
        elif isinstance(event, Alert) and event.state == "cleared":
            open_kinds.pop(event.id, None)
        elif isinstance(event, Alert):
            open_kinds[event.id] = event.kind
    if result:
        yield _row(result, open_kinds.values())


def order_columns(names: Iterable[str]) -> list[str]:
    """Keep the names in order, but put those of every lead and feature ahead of the last few."""
    return sorted(names, key=lambda name: name in _LAST_COLUMNS)


def _row(result: Result, open_kinds: Iterable[str]) -> Row:
    quality, cdg = result.quality, dict.fromkeys(("thi", "shi", "lz")) | dict(result.cdg or {})
    return {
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
        "open_alerts": " ".join(sorted(open_kinds)),
        "explanation": in_words(result.explanation),
        **{f"cdg_{name}": value for name, value in cdg.items()},
        **{f"st_uv_{lead}": level for lead, level in result.st_uv.items()},
        **{f"st_change_uv_{lead}": change for lead, change in result.st_change_uv.items()},
        **(result.features or {}),
        "serial_score": result.serial_score,
        "rhythm": result.rhythm,
        "beat_labels": "".join(result.beats.label),
        **{column: result.paper_scores.get(name) for name, column in _PAPER_COLUMNS.items()},
        "coverage": result.coverage,
    }
