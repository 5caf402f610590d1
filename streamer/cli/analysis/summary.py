"""The default output of `analyze`: a summary for people to read."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from streamer.cli.analysis.hrv_summary import HrvTally
from streamer.cli.analysis.rhythm_summary import describe_rhythm
from streamer.cli.options import printable
from streamer.protocol.events import Alert, Event, Result, format_elapsed
from streamer.protocol.findings import in_words
from streamer.records.recording import Recording
from streamer.views.rhythm_tally import RhythmTally


def headline(recording: Recording) -> str:
    """Return a recording's length, sampling rate and leads as one line."""
    length, leads = format_elapsed(recording.duration_s), ", ".join(recording.leads)
    return f"{length} at {recording.fs_hz:g} Hz, {leads}"


class SummaryOutput:
    """Prints a few lines for each recording. `target` says what the model detects."""

    def __init__(self, target: str) -> None:
        self._target = target
        self._has_scored = False

    def write(self, recording: Recording, events: Iterable[Event]) -> None:
        digest, alerts = Digest(), []
        for event in events:
            digest.add(event)
            if isinstance(event, Alert):
                when = format_elapsed(event.at_s)
                alerts.append(f"{when} {event.kind} {event.state}: {event.message}")
        self._has_scored |= digest.has_scored
        print(printable(f"{recording.name}: {headline(recording)}"))
        lines = digest.describe()
        lines += [("Alerts", alert) for alert in alerts or ["none"]]
        for label, text in lines:
            print(f"  {label:<11}{printable(text)}")
        print()

    def close(self) -> None:
        if self._has_scored:
            print(printable(f"A score tells how much the ECG resembles {self._target}."))
            print("This is research software: it gives no diagnosis.")


class Digest:
    """Collects a recording's results and HRV, and describes them in labelled lines."""

    def __init__(self) -> None:
        self._tally, self._variability = _Tally(), HrvTally()
        self._rhythm = RhythmTally()

    @property
    def has_scored(self) -> bool:
        return bool(self._tally.scores)

    def add(self, event: Event) -> None:
        if isinstance(event, Result):
            self._tally.add(event)
            self._rhythm.add(event)
        elif not isinstance(event, Alert):
            self._variability.add(event)

    def describe(self, reword: Callable[[str], str] = str) -> list[tuple[str, str]]:
        """`reword` is applied to the codes of reasons and warnings, such as `no_model`."""
        lines = self._tally.describe(reword)
        return lines + describe_rhythm(self._rhythm) + self._variability.describe()


class _Tally:
    """Statistics of the results. It counts rounded values, so its memory stays bounded."""

    def __init__(self) -> None:
        self.windows = self.positive = 0
        self.highest: Result | None = None
        self.cdg_values: Counter[float] = Counter()
        self.rates: Counter[float] = Counter()
        self.scores: Counter[float] = Counter()
        self.st_uv: defaultdict[str, Counter[float]] = defaultdict(Counter)
        self.names: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def add(self, result: Result) -> None:
        self.windows += 1
        self.positive += bool(result.positive)
        if result.heart_rate_bpm is not None:
            self.rates[round(result.heart_rate_bpm)] += 1
        if result.score is not None:
            self.scores[round(result.score, 2)] += 1
            if self.highest is None or result.score > (self.highest.score or 0):
                self.highest = result
        if result.cdg and "value" in result.cdg:
            self.cdg_values[round(result.cdg["value"], 2)] += 1
        for lead, level in result.st_uv.items():
            self.st_uv[lead][round(level)] += 1
        self.names["Model"].update([result.model] if result.model else [])
        self.names["Not scored"].update(result.quality.reasons)
        self.names["Bad leads"].update(result.quality.bad_leads)
        self.names["Warnings"].update(result.quality.warnings)

    def describe(self, reword: Callable[[str], str]) -> list[tuple[str, str]]:
        lines = [("Windows", f"{self.windows}, of which {self.scores.total()} scored")]
        lines.append(
            ("Heart rate", _spread(self.rates, ".0f", " bpm") if self.rates else "unknown")
        )
        if self.st_uv:
            levels = (f"{lead} {_median(counts):+.0f}" for lead, counts in self.st_uv.items())
            lines.append(("ST, uV", "  ".join(levels)))
        if self.scores:
            lines.append(("Score", f"{_spread(self.scores, '.2f', '')}; {self.positive} positive"))
        if self.highest and self.highest.explanation:
            when = (
                f" (highest score, at {format_elapsed(self.highest.end_s)})"
                if self.windows > 1
                else ""
            )
            lines.append(("Because", in_words(self.highest.explanation) + when))
        if self.cdg_values:
            lines.append(("CDG value", _spread(self.cdg_values, "+.2f", "")))
        for label, counts in self.names.items():
            if counts:
                name = reword if label in ("Not scored", "Warnings") else str
                named = (f"{name(key)} ({count})" for key, count in counts.most_common())
                lines.append((label, ", ".join(named)))
        return lines


def _median(counts: Counter[float]) -> float:
    seen = 0
    for value in sorted(counts):
        seen += counts[value]
        if 2 * seen >= counts.total():
            break
    return value


def _spread(counts: Counter[float], form: str, unit: str) -> str:
    span = f" (from {min(counts):{form}} to {max(counts):{form}})" if len(counts) > 1 else ""
    return f"{_median(counts):{form}}{unit}{span}"
