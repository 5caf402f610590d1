"""Simulated 12-lead patients: Gaussian waves with textbook amplitudes. No real data is in them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from device_sim import rhythms
from device_sim.rhythms import Beat, Rhythm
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
# A ventricular beat: the two phases of its broad QRS, and its T wave.
_VENTRICULAR = np.array(
    [
        [700, -1100, -1300, -1700, -1500, -700, 600, 1100],
        [200, -350, -400, -500, -450, -300, 150, 300],
        [-280, 420, 450, 620, 560, 300, -220, -380],
    ]
)
_PACING_PULSE = np.array([1200, -2500, -1500, -2500, -2500, -2000, -1200, 900])
_ATRIAL_FIBRILLATION = np.array([15, 40, 60, 45, 30, 20, 15, 12])
_VENTRICULAR_FIBRILLATION = np.array(
    [[300, 480, -250, -400, 150, 450, 480, 380], [-120, 180, 380, 600, 650, 350, 100, -80]]
)
_QUIET_S = 0.25  # a change of rhythm leaves this long without an R peak on each side
TO_LIMB_LEADS = np.array([[1, 0, -1, -0.5, 1, -0.5], [0, 1, 1, -0.5, -0.5, 1]])


@dataclass(frozen=True, kw_only=True)
class Patient:
    """A simulated patient.

    `variability` is the relative spread of the RR intervals. `episode_s` is the start and the end
    of an ischemic episode. The heart is in `rhythm` during `rhythm_s`, and otherwise in sinus
    rhythm.
    """

    rate_bpm: float = 70.0
    variability: float = 0.04
    noise_uv: float = 10.0
    episode_s: tuple[float, float] | None = None
    seed: int = 0
    rhythm: Rhythm = Rhythm.SINUS
    rhythm_s: tuple[float, float] = (0.0, FOREVER_S)

    def __post_init__(self) -> None:
        if not 15 <= self.rate_bpm <= 300:
            raise ValueError("the rate must be from 15 to 300 bpm")
        if not 0 <= self.variability <= 0.2:
            raise ValueError("the variability must be from 0 to 0.2")
        if not 0 <= self.noise_uv <= 1e5:
            raise ValueError("the noise must be from 0 to 100000 uV")
        if self.episode_s and not 0 <= self.episode_s[0] < self.episode_s[1]:
            raise ValueError("an episode must start at 0 s or later, and last some time")
        if not 0 <= self.rhythm_s[0] < self.rhythm_s[1]:
            raise ValueError("a rhythm must start at 0 s or later, and last some time")
        Rhythm(self.rhythm)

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
        """Return the sinus beats in a span. Breathing and a slower rhythm modulate them."""
        rr_s = 60 / self.rate_bpm
        numbers = np.arange(int(start_s / rr_s) - 2, int(stop_s / rr_s) + 3)
        phases = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, 2)
        steps = np.array([1.45, 0.55])  # radians per beat
        modulation = np.sin(numbers[:, None] * steps + phases) / (2 * np.sin(steps / 2))
        times_s: Samples = rr_s * (numbers + 0.5 + self.variability * modulation.sum(axis=1))
        return times_s[(times_s >= start_s) & (times_s < stop_s)]

    def beats(self, start_s: float, stop_s: float) -> list[Beat]:
        """Return the beats in a span, of whatever kind."""
        rr_s, (from_s, to_s) = 60 / self.rate_bpm, self.rhythm_s
        sinus_s = self.beat_times_s(start_s - 2 * rr_s, stop_s + 2 * rr_s)
        beats = rhythms.beats_of(Rhythm.SINUS, sinus_s, rr_s, self.seed)
        if self.rhythm != Rhythm.SINUS:
            from_s = from_s or -FOREVER_S
            own = rhythms.beats_of(self.rhythm, sinus_s, rr_s, self.seed)
            beats = [each for each in beats if not from_s - _QUIET_S < each.r_s < to_s + _QUIET_S]
            beats += [each for each in own if from_s + _QUIET_S < each.r_s < to_s - _QUIET_S]
        return sorted(each for each in beats if start_s <= each.r_s < stop_s)

    def _read(self, n_samples: int, fs_hz: float) -> Iterator[Samples]:
        rng = np.random.default_rng([self.seed, 1])
        lead_gains = rng.uniform(0.85, 1.15, 8)
        size = round(_PIECE_S * fs_hz)
        for start in range(0, n_samples, size):
            time_s = np.arange(start, min(start + size, n_samples)) / fs_hz
            signal = rng.normal(0, self.noise_uv, (len(time_s), 8))
            for beat in self.beats(time_s[0] - 1, time_s[-1] + 1):
                near = slice(*np.searchsorted(time_s, (beat.r_s - 0.4, beat.r_s + 0.8)))
                signal[near] += self._draw(beat, time_s[near] - beat.r_s, lead_gains, fs_hz)
            if self.rhythm != Rhythm.SINUS:
                is_inside = (time_s >= self.rhythm_s[0]) & (time_s < self.rhythm_s[1])
                signal[is_inside] += self._background(time_s[is_inside]) * lead_gains
            yield np.column_stack([signal[:, :2] @ TO_LIMB_LEADS, signal[:, 2:]])

    def _draw(self, beat: Beat, t: Samples, lead_gains: Samples, fs_hz: float) -> Samples:
        """Return (samples, 8) of one beat, at the times `t` from its R peak."""
        pace = min(1.15, beat.rr_s) ** 0.5
        if beat.kind in ("ventricular", "paced"):
            waves = [_bell(t, 0, 0.03), _bell(t, 0.05, 0.022), _bell(t, 0.3 * pace, 0.07 * pace)]
            is_pulse = (t >= -0.07) & (t < -0.07 + 1 / fs_hz) & (beat.kind == "paced")
            return (
                np.column_stack(waves) @ _VENTRICULAR + np.outer(is_pulse, _PACING_PULSE)
            ) * lead_gains
        amplitudes = (_HEALTHY + self._ischemia(beat.r_s) * _ISCHEMIC_CHANGE) * lead_gains
        amplitudes[0] *= {"early": -0.7, "without_p": 0}.get(beat.kind, 1)
        amplitudes[1:] *= beat.kind != "p_only"
        return _waves(t, pace) @ amplitudes

    def _background(self, time_s: Samples) -> Samples:
        """Return (samples, 8) of what the rhythm shows besides its beats."""
        if self.rhythm == Rhythm.ATRIAL_FIBRILLATION:
            return np.outer(rhythms.atrial_fibrillation_wave(time_s), _ATRIAL_FIBRILLATION)
        if self.rhythm == Rhythm.VENTRICULAR_FIBRILLATION:
            return rhythms.ventricular_fibrillation_waves(time_s) @ _VENTRICULAR_FIBRILLATION
        return np.outer(np.sin(1.5 * (time_s - self.rhythm_s[0])), np.full(8, 20.0))  # breathing

    def _ischemia(self, time_s: float) -> float:
        if self.episode_s is None:
            return 0.0
        start_s, stop_s = self.episode_s
        return float(np.clip(min(time_s - start_s, stop_s + _RAMP_S - time_s) / _RAMP_S, 0, 1))


def _bell(t: Samples, centre_s: float, width_s: float | Samples) -> Samples:
    return np.exp(-0.5 * ((t - centre_s) / width_s) ** 2)


def _waves(t: Samples, pace: float) -> Samples:
    """Return (samples, 6) shapes around a normal R peak. PR and QT shorten with `pace`."""
    apex_s = 0.33 * pace - 0.04
    t_wave = _bell(t, apex_s, np.where(t < apex_s, 0.055, 0.033) * pace)
    st_segment = (1 + np.tanh((t - 0.03) / 0.012)) / 2 * np.where(t < apex_s, 1, t_wave)
    qrs = [_bell(t, -0.024, 0.008), _bell(t, 0, 0.0105), _bell(t, 0.022, 0.009)]
    return np.column_stack([_bell(t, -0.16 * pace, 0.022 * pace), *qrs, st_segment, t_wave])
