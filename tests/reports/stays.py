"""Stays made of messages that a test writes itself."""

from dataclasses import dataclass, field

import numpy as np

from streamer.reports.words import Clock
from streamer.views.stay import Excerpt, TimedMessage

NOON_S = 1_767_614_400  # 2026-01-05T12:00:00Z


@dataclass
class Stay:
    """`signal` is a function from times in seconds to (samples, leads), or None for no archive."""

    windows: list = field(default_factory=list)
    changes: list = field(default_factory=list)
    from_s: float = NOON_S
    to_s: float = NOON_S + 600
    device: str = "bed-7"
    patient: str | None = "Ada"
    utc_offset_min: float | None = None
    is_dated: bool = True
    signal: object = None
    leads: tuple = ("II",)
    fs_hz: float = 250

    @property
    def clock(self):
        return Clock(self.is_dated, self.utc_offset_min or 0, self.from_s, self.to_s)

    def results(self):
        return iter(self.windows)

    def alerts(self):
        return self.changes

    def ecg(self, session, from_s, to_s):
        if self.signal is None:
            return None
        places = np.arange(round(from_s * self.fs_hz), round(to_s * self.fs_hz))
        samples = self.signal(places / self.fs_hz)
        return Excerpt(
            fs_hz=self.fs_hz,
            leads=self.leads,
            n_samples=len(samples),
            start_unix_s=None,
            peak_uv=1e9,
            uv_per_lsb=None,
            blocks=lambda: iter([samples]),
        )


def windows(from_s, to_s, session="s", origin_s=NOON_S, labels=None, changed=None, **keys):
    """Yield results 5 s apart, with a beat at each half second. `labels` has the ectopic beats by
    their whole second, and `changed` gives further keys for a window's start."""
    for start_s in range(from_s, to_s - 9, 5):
        seconds = range(start_s, start_s + 10)
        message = {
            "type": "result",
            "device": "bed-7",
            "session": session,
            "start_s": start_s,
            "end_s": start_s + 10,
            "quality": {"ok": True, "reasons": [], "bad_leads": [], "warnings": []},
            "heart_rate_bpm": 60.0,
            "rhythm": "sinus",
            "beats": {
                "r_s": [second + 0.5 for second in seconds],
                "label": [(labels or {}).get(second, "N") for second in seconds],
            },
            "pauses_s": [],
            "st_uv": {"II": 0.0},
            "st_change_uv": {"II": 0.0},
            "coverage": 1.0,
            **keys,
            **((changed and changed(start_s)) or {}),
        }
        yield TimedMessage(origin_s + start_s + 10, message)


def change(id, kind, state, onset_s, at_s, session="s", origin_s=NOON_S, late=False, **evidence):
    message = {
        "type": "alert",
        "id": id,
        "session": session,
        "kind": kind,
        "state": state,
        "severity": {"symptom": "warning", "poor_signal": "technical"}.get(kind, "urgent"),
        "onset_s": onset_s,
        "at_s": at_s,
        "time": "2026-01-05T12:00:00Z",
        "evidence": evidence,
        **({"retrospective": True} if late else {}),
    }
    return TimedMessage(origin_s + at_s, message)


def episode(id, kind, onset_s, duration_s, extreme=None, late=False, **evidence):
    """Return an alert as it is raised, and as it is cleared 30 s after its end."""
    end = {"duration_s": duration_s, "extreme": extreme}
    return [
        change(id, kind, "raised", onset_s, onset_s + 10, late=late, **evidence),
        change(
            id, kind, "cleared", onset_s, onset_s + duration_s + 30, late=late, **evidence, **end
        ),
    ]


def symptom(at_s, text):
    return change(f"symptom-{at_s}", "symptom", "raised", at_s, at_s, text=text)
