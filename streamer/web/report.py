"""The report on recordings: one HTML file, with the dashboard's views and all their data."""

import base64
import json
import zlib
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from streamer.protocol.control import Profile
from streamer.protocol.events import Alert, format_elapsed, format_time, parse_time
from streamer.reports.words import DISCLAIMER, kind_label
from streamer.views.highlights import AlertSpan, Highlights
from streamer.web.pages import build_page

_NO_SCRIPT = '<noscript><p class="overlay">The figures need JavaScript.</p></noscript>'


class Report:
    """Collects recordings. Summaries and lists of alerts are plain HTML; a script draws figures."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._sections: list[str] = []
        self._failures: list[str] = []

    def __len__(self) -> int:
        return len(self._sections)

    def add(
        self, name: str, lines: Sequence[tuple[str, str]], highlights: Highlights, profile: Profile
    ) -> None:
        """Add a recording, with its summary's lines."""
        shown = highlights.alert_evidence()
        anchors = {e["alert"]["id"]: f"alert-{len(self)}-{n}" for n, e in enumerate(shown)}
        views = highlights.overview() | {
            "utc_offset_min": profile.utc_offset_min,
            "exhibits": [{"anchor": anchors[e["alert"]["id"]], "exhibit": e} for e in shown],
        }
        lines = [*([("Patient", profile.patient)] if profile.patient else []), *lines]
        rows = (f'<tr><th scope="row">{_text(a)}</th><td>{_text(b)}</td></tr>' for a, b in lines)
        alerts = _list(highlights.alerts.values(), anchors, profile.utc_offset_min or 0)
        self._names.append(name)
        self._sections.append(
            f'<section class="recording"><h1>{_text(name)}</h1>'
            f'<div class="panel"><table class="summary">{"".join(rows)}</table></div>'
            f'<div class="course">{_NO_SCRIPT}</div>'
            f'<div class="panel alerts"><h2>Alerts</h2>{alerts}</div>'
            f'<div class="windows" data-views="{_deflate(views)}"></div></section>'
        )

    def add_failure(self, text: str) -> None:
        self._failures.append(f'<p class="overlay">Not analysed: {_text(text)}</p>')

    def render(self) -> str:
        parts = [f'<p class="note">{DISCLAIMER}</p>', *self._failures, *self._sections]
        title = f"ECG report: {self._names[0] if len(self) == 1 else f'{len(self)} recordings'}"
        return build_page(_printable(title), f"<main>{''.join(parts)}</main>", "report.js").text


def _list(spans: Iterable[AlertSpan], anchors: dict[str, str], utc_offset_min: float) -> str:
    rows = []
    for span in spans:
        alert, end_s = span.raised, span.cleared_s
        end = "to the end" if end_s is None else f"for {format_elapsed(end_s - alert.onset_s)}"
        link = f' <a href="#{anchors[alert.id]}">Its ECG</a>' if alert.id in anchors else ""
        rows.append(
            f'<li><span class="when">{_onset(alert, utc_offset_min)}, {end}</span>'
            f'<span class="badge {alert.severity}" data-kind="{alert.kind}">'
            f"{_text(kind_label(alert.kind))} ({alert.severity})</span>"
            f'<span class="said">{_text(alert.message)}{link}</span></li>'
        )
    if not rows:
        return "<p>None.</p>"
    some = " The ECG is shown for the strongest of each kind and direction." * (
        len(anchors) < len(rows)
    )
    return (
        f'<ol class="log">{"".join(rows)}</ol>'
        f'<p class="note">Each lasts from its onset until it is cleared.{some}</p>'
    )


def _onset(alert: Alert, utc_offset_min: float) -> str:
    """Return an alert's onset as the figures give times: as the time of day, if that is known."""
    if alert.time:
        raised_s = parse_time(alert.time) + 60 * utc_offset_min
        if local := format_time(1e6 * (raised_s - alert.at_s + alert.onset_s)):
            return local[:19].replace("T", " ")
    return format_elapsed(alert.onset_s)


def _deflate(views: object) -> str:
    """Compress views for the page. Each signal is given as the differences between its samples,
    which compress better. They wrap around as 16-bit integers do."""

    def steps(signal: bytes) -> list[int]:
        return np.diff(np.frombuffer(signal, "<i2"), prepend=np.int16(0)).tolist()

    text = json.dumps(views, allow_nan=False, separators=(",", ":"), default=steps)
    return base64.b64encode(zlib.compress(text.encode())).decode()


def _printable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _text(text: str) -> str:
    return escape(_printable(text))
