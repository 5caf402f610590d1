"""Simulated 12-lead patients: Gaussian waves with textbook amplitudes. No real data is in them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.recording import Recording, Samples

FOREVER_S = 1e9
_PIECE_S = 5.0
_RAMP_S = 10.0

# Microvolts in I, II and V1 to V6. The rows are P, the three phases of the QRS, ST and T.
_HEALTHY = np.array(
    [
        [70, 110, 40, 50, 50, 50, 50, 50],
        [-40, -40, 170, 380, 300, 60, -60, -70],
        [750, 1100, -350, -100, 550, 1500, 1450, 1100],
        [-90, -150, -750, -1300, -850, -450, -220, -80],
        [15, 20, 35, 90, 70, 40, 25, 15],
        [250, 330, 20, 480, 480, 450, 380, 290],
    ]
)
# What an episode adds: horizontal ST depression and T inversion, deepest in V4 and V5.
_ISCHEMIC_CHANGE = np.array(
    [
        *np.zeros((4, 8)),
        [-110, -170, 30, -130, -220, -280, -260, -190],
        [-300, -380, 60, -380, -520, -620, -560, -420],
    ]
)
_TO_LIMB_LEADS = np.array([[1, 0, -1, -0.5, 1, -0.5], [0, 1, 1, -0.5, -0.5, 1]])


@dataclass(frozen=True, kw_only=True)
class Patient:
    """A simulated patient.

    `variability` is the relative spread of the RR intervals. `episode_s` is the start and the end
    of an ischemic episode.
    """

    rate_bpm: float = 70.0
    variability: float = 0.04
    noise_uv: float = 10.0
    episode_s: tuple[float, float] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not 15 <= self.rate_bpm <= 250:
            raise ValueError("the rate must be from 15 to 250 bpm")
        if not 0 <= self.variability <= 0.2:
            raise ValueError("the variability must be from 0 to 0.2")
        if not 0 <= self.noise_uv <= 1e5:
            raise ValueError("the noise must be from 0 to 100000 uV")
        if self.episode_s and not 0 <= self.episode_s[0] < self.episode_s[1]:
            raise ValueError("an episode must start at 0 s or later, and last some time")

    def record(self, duration_s: float = FOREVER_S, fs_hz: float = 500.0) -> Recording:
        """Return the patient's ECG. It is computed as it is read, the same each time."""
        n_samples = round(duration_s * fs_hz)
        return Recording(
            name="simulated",
            fs_hz=fs_hz,
            leads=TWELVE_LEADS,
            n_samples=n_samples,
            read=lambda: self._read(n_samples, fs_hz),
        )

    def beat_times_s(self, start_s: float, stop_s: float) -> Samples:
        """Return the R peak times in a span. Breathing and a slower rhythm modulate them."""
        rr_s = 60 / self.rate_bpm
        numbers = np.arange(int(start_s / rr_s) - 2, int(stop_s / rr_s) + 3)
        phases = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, 2)
        steps = np.array([1.45, 0.55])  # radians per beat
        modulation = np.sin(numbers[:, None] * steps + phases) / (2 * np.sin(steps / 2))
        times_s: Samples = rr_s * (numbers + 0.5 + self.variability * modulation.sum(axis=1))
        return times_s[(times_s >= start_s) & (times_s < stop_s)]

    def _read(self, n_samples: int, fs_hz: float) -> Iterator[Samples]:
        rng = np.random.default_rng([self.seed, 1])
        lead_gains = rng.uniform(0.85, 1.15, 8)
        size = round(_PIECE_S * fs_hz)
        for start in range(0, n_samples, size):
            time_s = np.arange(start, min(start + size, n_samples)) / fs_hz
            signal = rng.normal(0, self.noise_uv, (len(time_s), 8))
            for r_s in self.beat_times_s(time_s[0] - 1, time_s[-1] + 1):
                near = slice(*np.searchsorted(time_s, (r_s - 0.4, r_s + 0.8)))
                amplitudes = (_HEALTHY + self._ischemia(r_s) * _ISCHEMIC_CHANGE) * lead_gains
                signal[near] += self._waves(time_s[near] - r_s) @ amplitudes
            yield np.column_stack([signal[:, :2] @ _TO_LIMB_LEADS, signal[:, 2:]])

    def _ischemia(self, time_s: float) -> float:
        if self.episode_s is None:
            return 0.0
        start_s, stop_s = self.episode_s
        return float(np.clip(min(time_s - start_s, stop_s + _RAMP_S - time_s) / _RAMP_S, 0, 1))

    def _waves(self, t: Samples) -> Samples:
        """Return (samples, 6) shapes around an R peak. PR and QT shorten with the rate."""
        pace = min(1.15, 60 / self.rate_bpm) ** 0.5
        apex_s = 0.33 * pace - 0.04

        def bell(centre_s: float, width_s: float | Samples) -> Samples:
            return np.exp(-0.5 * ((t - centre_s) / width_s) ** 2)

        t_wave = bell(apex_s, np.where(t < apex_s, 0.055, 0.033) * pace)
        st_segment = (1 + np.tanh((t - 0.03) / 0.012)) / 2 * np.where(t < apex_s, 1, t_wave)
        qrs = [bell(-0.024, 0.008), bell(0, 0.0105), bell(0.022, 0.009)]
        return np.column_stack([bell(-0.16 * pace, 0.022 * pace), *qrs, st_segment, t_wave])
