"""One analysed window, as detectors and observers are given it."""

from msgspec import Struct, field

from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import Window
from streamer.monitor.rhythm.naming import WindowRhythm
from streamer.monitor.scoring import WindowScore
from streamer.protocol.control import Limits, Profile


class Measurements(Struct):
    """What detectors have measured in a window. Later detectors and the result read it."""

    st_change_uv: dict[str, float] = field(default_factory=dict)
    in_st_episode: bool = False
    is_baseline_abnormal: bool = False
    paper_scores: dict[str, float] = field(default_factory=dict)
    serial_score: float | None = None
    failed_models: list[str] = field(default_factory=list)


class Observation(Struct, frozen=True, kw_only=True):
    """A window, and all that is known about it.

    `step_s` is how much signal it adds to the windows before it: the hop, or 10 s for the first.
    `lost_s` is the time before it that a long gap left without any window. `scored` is None if
    the signal could not be measured. `unix_s` is its end, if the gateway gave the time.
    """

    window: Window
    analysis: WindowAnalysis
    rhythm: WindowRhythm
    hop_s: float
    step_s: float
    lost_s: float
    unix_s: float | None
    profile: Profile
    limits: Limits = field(default_factory=Limits)
    scored: WindowScore | None = None
    measurements: Measurements = field(default_factory=Measurements)

    @property
    def end_s(self) -> float:
        return self.window.end_s

    @property
    def elapsed_s(self) -> float:
        """The time since the end of the previous window."""
        return self.step_s + self.lost_s
