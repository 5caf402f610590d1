"""How a monitor analyses, and when it alerts."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A monitor's settings. A window starts every `hop_s` seconds.

    `model` is a shipped model's name or a path; None measures without scoring.
    `features` adds every feature to each result. `poor_signal_s` is how long the signal may stay
    unusable before an alert, and the rate limits are those of `extreme_rate`. `serial_model` and
    `hrv_model` are the shipped networks' names or paths; None does without. `rhythm_model` is
    `rhythm` for the shipped rhythm models, or the path of a folder with others.
    """

    hop_s: float = 5.0
    model: str | None = "default"
    features: bool = False
    poor_signal_s: float = 30.0
    min_rate_bpm: float = 40.0
    max_rate_bpm: float = 150.0
    serial_model: str | None = "serial"
    hrv_model: str | None = "hrv"
    rhythm_model: str = "rhythm"

    def __post_init__(self) -> None:
        if not 1 <= self.hop_s <= 10:
            raise ValueError(f"the hop must be from 1 to 10 s, not {self.hop_s:g}")
        if not self.poor_signal_s > 0:
            raise ValueError("the time before a poor-signal alert must be above 0 s")
        if not 0 <= self.min_rate_bpm < self.max_rate_bpm:
            raise ValueError("the lower rate limit must be at least 0 and below the upper one")
