"""The lines about heart-rate variability (HRV) in the summary that `analyze` prints."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from streamer.protocol.events import Hrv, HrvSummary

_SHOWN = {"mean_rr_ms": "mean RR", "sdrr_ms": "SDRR", "rmssd_ms": "RMSSD"}


class HrvTally:
    """Collects a recording's HRV events: the mean over its segments, and its last summary."""

    def __init__(self) -> None:
        self._reasons: Counter[str | None] = Counter()
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._summary: HrvSummary | None = None

    def add(self, event: Hrv | HrvSummary) -> None:
        if isinstance(event, HrvSummary):
            self._summary = event
            return
        self._reasons[event.reason] += 1
        for name, value in (event.parameters or {}).items():
            self._sums[name] += value or 0.0

    def describe(self) -> list[tuple[str, str]]:
        if not self._reasons:
            return []
        accepted = self._reasons[None]
        text = f"{accepted} of {self._reasons.total()} five-minute segments accepted"
        if accepted:
            text += "; " + _brief({name: total / accepted for name, total in self._sums.items()})
        lines = [("HRV", text)]
        if summary := self._summary:
            for label, part in (("HRV, day", summary.day), ("HRV, night", summary.night)):
                if part and part.parameters:
                    lines.append((label, f"{part.hours:.1f} h; {_brief(part.parameters)}"))
            if (verdict := summary.classifier) and verdict.score is not None:
                caution = " (experimental)" * verdict.experimental
                lines.append(("HRV score", f"{verdict.score:.2f} for {verdict.target}{caution}"))
        return lines


def _brief(parameters: Mapping[str, float | None]) -> str:
    return ", ".join(f"{label} {parameters[name]:.0f} ms" for name, label in _SHOWN.items())
