"""Everything that a monitor has learned about one patient, and forgets at discharge."""

from collections.abc import Container

from streamer.dsp.window_analysis import WindowAnalyser
from streamer.inference.explanation import Explainer
from streamer.monitor.detectors.serial_change import SerialWatch
from streamer.monitor.detectors.st_episode import StWatch, Thresholds
from streamer.monitor.hrv.reporting import Variability
from streamer.monitor.rules import Rule, make_rules
from streamer.monitor.settings import Settings
from streamer.protocol.control import Profile


class Wearer:
    """`patient` outlasts a profile that names none."""

    def __init__(self, device: str, settings: Settings) -> None:
        self.patient: str | None = None
        self.profile = Profile()
        self.reader = WindowAnalyser()
        self.explainer = Explainer()
        self.rules = make_rules(settings)
        self.variability = Variability(device)
        self.reset_baseline()

    def reset_baseline(self) -> None:
        self.st = StWatch()
        self.serial = SerialWatch()

    def pending_ages_s(self, without: Container[str]) -> dict[str, list[float]]:
        """Return how long ago each condition began that may lead to an alert, by its kind."""
        watches: list[StWatch | SerialWatch | Rule] = [self.st, self.serial, *self.rules]
        return {each.kind: each.pending_ages_s() for each in watches if each.kind not in without}

    @property
    def st_thresholds(self) -> Thresholds | None:
        own_uv = self.profile.st_threshold_uv
        return Thresholds(own_uv, own_uv) if own_uv else None
