"""Data augmentation: copies of an ECG with a wearable's limits, real noise or simulated injury."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.signal import butter, resample_poly, sosfilt, sosfilt_zi, sosfiltfilt

from streamer.dsp.leads import lead_vector
from streamer.dsp.signal import FS_HZ, Floats
from streamer.protocol.events import Beats
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.opening import open_recording
from streamer.records.recording import RecordError, Recording
from streamer.training.running import DataError, with_signal

NOISE_MIXES = {"electrode motion": ("em",), "muscle": ("ma",), "both": ("em", "ma")}

# The direction of an injury's ST vector, in X (left), Y (feet) and Z (back).
TERRITORIES = {
    "anterior": (0.1, -0.1, -1.0),
    "inferior": (-0.2, 1.0, 0.3),
    "lateral": (1.0, -0.5, 0.3),
}
# Each injury's direction, and the range of its shift in the most affected lead, in microvolts.
# Anterior injuries are larger, because healthy ST segments are already raised in those leads.
_INJURIES = (
    (TERRITORIES["anterior"], (350.0, 900.0)),
    ((0.4, -0.2, -1.0), (350.0, 900.0)),  # anterolateral
    (TERRITORIES["inferior"], (200.0, 600.0)),
    (TERRITORIES["lateral"], (200.0, 600.0)),
    ((-0.7, -0.4, 0.6), (200.0, 600.0)),  # subendocardial or posterior
)
_INJURY_SPREAD = 0.25
_HOLD = 0.6

_RATES_HZ = (100, 130, 250, 500)
_LOWPASS_HZ = (35, 40, 100, 150)
_HIGHPASS_HZ = (0.05, 0.05, 0.15, 0.5)
_MAX_WANDER_UV, _WANDER_HZ = 1000.0, (0.1, 0.4)
_MAX_WHITE_UV = 30.0
_TRAINING_RMS_UV = (40.0, 220.0)
_MIN_NOISE_S = 60.0


@dataclass(frozen=True)
class Noise:
    """Real noise from the MIT-BIH Noise Stress Test Database (Moody et al. 1984).

    Training uses the first two thirds of each noise record. With `held_out`, this gives the last
    third instead, which is kept for evaluation.
    """

    folder: Path
    held_out: bool = False

    def fingerprint(self) -> str:
        """Return a digest of the samples. Raises `DataError` if they cannot be read."""
        parts = (_noise_record(self, name, FS_HZ).tobytes() for name in NOISE_MIXES["both"])
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16]

    def samples(self, name: str, fs_hz: int) -> Floats:
        """Return one noise record as (samples, channels)."""
        return _noise_record(self, name, fs_hz)

    def add(
        self, recording: Recording, mix: str, rms_uv: float, rng: np.random.Generator
    ) -> Recording:
        """Give each lead its own stretch of the noise, with exactly this RMS about its mean."""
        signal = recording.load()
        total = np.zeros(signal.shape)
        for name in NOISE_MIXES[mix]:
            source = _noise_record(self, name, round(recording.fs_hz))
            if len(source) <= len(signal):  # play it forwards and backwards, without a jump
                source = np.pad(source, ((0, len(signal)), (0, 0)), "reflect")
            starts = rng.integers(0, len(source) - len(signal), signal.shape[1])
            channels = rng.integers(0, source.shape[1], signal.shape[1])
            total += _standardised(source[starts + np.arange(len(signal))[:, None], channels])
        return with_signal(recording, signal + rms_uv * _standardised(total))

    def add_random(self, recording: Recording, rng: np.random.Generator) -> Recording:
        """Add a random mix of noise, at a random level."""
        mix = str(rng.choice(list(NOISE_MIXES)))
        return self.add(recording, mix, rng.uniform(*_TRAINING_RMS_UV), rng)


def as_wearable(recording: Recording, rng: np.random.Generator) -> Recording:
    """Narrow the band, lower the rate, and add simulated wander and white noise."""
    from_hz = round(recording.fs_hz)
    fs_hz = min(from_hz, int(rng.choice(_RATES_HZ)))
    signal = np.nan_to_num(recording.load())
    highpass = butter(1, rng.choice(_HIGHPASS_HZ), "highpass", fs=from_hz, output="sos")
    initial_state = sosfilt_zi(highpass)[..., None] * signal[:from_hz].mean(axis=0)
    signal = sosfilt(highpass, signal, axis=0, zi=initial_state)[0]
    lowpass = butter(2, min(rng.choice(_LOWPASS_HZ), 0.45 * from_hz), fs=from_hz, output="sos")
    signal = resample_poly(sosfiltfilt(lowpass, signal, axis=0), fs_hz, from_hz, padtype="line")
    n_leads = signal.shape[1]
    phase = 2 * np.pi * rng.uniform(*_WANDER_HZ) * np.arange(len(signal))[:, None] / fs_hz
    wander = np.sin(phase + rng.uniform(0, 2 * np.pi, n_leads)) * rng.uniform(0.3, 1, n_leads)
    signal += rng.uniform() ** 2 * _MAX_WANDER_UV * wander
    signal += rng.normal(0, rng.uniform(0, _MAX_WHITE_UV), signal.shape)
    return with_signal(recording, signal, fs_hz)


def with_injury(recording: Recording, beats: Beats, rng: np.random.Generator) -> Recording:
    """Add a random simulated injury, large enough to be recognised without an earlier ECG."""
    vector, range_uv = draw_injury(rng)
    return add_injury(recording, beats, vector, rng.uniform(*range_uv))


def draw_injury(rng: np.random.Generator) -> tuple[Floats, tuple[float, float]]:
    """Return a random injury's ST vector, and the range of its size in microvolts."""
    direction, range_uv = _INJURIES[rng.integers(len(_INJURIES))]
    return direction + rng.normal(0, _INJURY_SPREAD, 3), range_uv


def add_injury(
    recording: Recording, beats: Beats, vector: Floats, size_uv: float, hold: float = _HOLD
) -> Recording:
    """Add a simulated current of injury: an ST shift of `size_uv` in the most affected lead."""
    # A lead of unknown place is taken to see the injury as lead II does.
    places = [lead if lead in TWELVE_LEADS else "II" for lead in recording.leads]
    shifts = np.array([lead_vector(lead) @ vector for lead in places])
    wave = injury_wave(np.arange(recording.n_samples) / recording.fs_hz, beats, hold)
    shifts *= size_uv / np.abs(shifts).max()
    return with_signal(recording, recording.load() + np.outer(wave, shifts))


def injury_wave(time_s: Floats, beats: Beats, hold: float = _HOLD) -> Floats:
    """Return an ST shift of 1 in each beat. It stays level for the fraction `hold` of the way from
    the J point to the T end, and then falls to zero."""
    j_s, end_s = boundaries_s(beats)
    return trapezoids(time_s, beats, (j_s - 0.03, j_s, j_s + hold * (end_s - j_s), end_s))


def trapezoids(time_s: Floats, beats: Beats, corners_s: tuple[float, ...]) -> Floats:
    """Return a trapezoid of height 1 for each beat. Its four corners count from the R peak."""
    wave = np.zeros(len(time_s))
    for r_s in beats.r_s:
        near = slice(*np.searchsorted(time_s, (r_s - 1, r_s + corners_s[-1] + 1)))
        wave[near] += np.interp(time_s[near] - r_s, corners_s, (0, 1, 1, 0))
    return wave


def boundaries_s(beats: Beats) -> tuple[float, float]:
    """Return the J point and the T end, counted from the R peak. They are equal in all beats."""
    times = zip(beats.r_s, beats.j_s, beats.t_end_s, strict=True)
    return next(((j - r, end - r) for r, j, end in times if j and end), (0.05, 0.35))


def _standardised(noise: Floats) -> Floats:
    return (noise - noise.mean(axis=0)) / np.maximum(noise.std(axis=0), 1e-9)


@lru_cache(maxsize=8)
def _noise_record(noise: Noise, name: str, fs_hz: int) -> Floats:
    try:
        source = open_recording(noise.folder / name)
        if source.duration_s < _MIN_NOISE_S:
            raise RecordError(f"it is shorter than {_MIN_NOISE_S:.0f} s")
        signal = np.nan_to_num(source.load())
    except RecordError as error:
        raise DataError(f"the noise record {noise.folder / name}: {error}") from None
    part = np.split(signal, [len(signal) * 2 // 3])[noise.held_out]
    return resample_poly(part, fs_hz, round(source.fs_hz), padtype="line")
