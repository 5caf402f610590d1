"""What the devices of a load test send: recordings or simulated patients, looped, with noise."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from device_sim.load.noise import Noise
from device_sim.load.seam import seamless
from device_sim.load.signals import LoopedSignal
from device_sim.options import open_record
from device_sim.rhythms import Rhythm
from device_sim.synthetic import FOREVER_S, Patient
from streamer.protocol.frames import MAX_FS_HZ, MIN_FS_HZ
from streamer.records.folders import find_recordings, may_hold_anything
from streamer.records.recording import Hints, RecordError, Recording, Samples

_SIMULATED_HZ = 500.0
_PATIENTS, _ISCHEMIC, _VENTRICULAR_ECTOPY, _ATRIAL_ECTOPY = 12, (3, 9), (4, 7), (5, 10)
_SIMULATED_S = (12.0, 52.0)  # the span to loop; it starts once an episode is at full depth
_FROM_A_FOLDER = 100
# A loop is as long as these allow. A short record is repeated within it, under other noise.
_LONGEST_S, _NOISY_S, _SHORTEST_S, _ALL_LOOPS_BYTES = 300.0, 120.0, 20.0, 80 << 20


@dataclass(frozen=True, kw_only=True)
class Sources:
    """The options that decide the signals. Without `records`, patients are simulated."""

    records: Sequence[Path] = ()
    leads: Sequence[str] = ()
    hints: Hints = field(default_factory=Hints)
    resample_hz: float | None = None
    noise: Sequence[Path] = ()
    noise_uv: float = 100.0

    def __post_init__(self) -> None:
        rates = {"--resample": self.resample_hz, "--fs": None if self.records else self.hints.fs_hz}
        for name, fs_hz in rates.items():
            if fs_hz is not None and not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
                raise ValueError(f"{name} must be from {MIN_FS_HZ:g} to {MAX_FS_HZ:g} Hz")
        if not 0 <= self.noise_uv <= 10_000:
            raise ValueError("--noise-uv must be from 0 to 10000")

    def make_signals(self, devices: int) -> list[LoopedSignal]:
        """Return at most one signal for each device. Raises `ValueError`."""
        noises = self._noises() if self.noise_uv else []
        paths = [path for given in self.records for path in _records_in(given)]
        count, signals = min(devices, len(paths) or _PATIENTS), []
        for number in range(count):
            with _naming(paths[number] if paths else "a simulated patient"):
                recording = (
                    open_record(paths[number], self.hints) if paths else self._simulate(number)
                )
                recording = recording.select(self.leads) if self.leads else recording
                noise = noises[number % len(noises)] if noises else None
                signals.append(self._loop(recording, noise, number, _ALL_LOOPS_BYTES // count))
        return signals

    def _noises(self) -> list[Noise]:
        noises = []
        for path in (path for given in self.noise for path in _records_in(given)):
            recording = open_record(path, Hints())
            try:
                noises.append(Noise.of(recording, self.noise_uv))
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
        return noises if noises or self.records else [Noise.simulated(self.noise_uv)]

    def _simulate(self, number: int) -> Recording:
        patient = Patient(
            rate_bpm=58 + 7 * number % 30,
            noise_uv=8 + number,
            episode_s=(0, FOREVER_S) if number in _ISCHEMIC else None,
            seed=number,
            rhythm=Rhythm.ATRIAL_ECTOPY if number in _ATRIAL_ECTOPY else Rhythm.SINUS,
        )
        if number in _VENTRICULAR_ECTOPY:  # two premature beats in each loop
            # In bigeminy the beats of even number are normal. It begins and ends around those.
            first_s, last_s = patient.beat_times_s(0, _SIMULATED_S[1])[[30, 34]]
            span_s = first_s - 0.27, last_s + 0.27
            patient = replace(patient, rhythm=Rhythm.BIGEMINY, rhythm_s=span_s)
        fs_hz = self.resample_hz or self.hints.fs_hz or _SIMULATED_HZ
        whole = patient.record(_SIMULATED_S[1], fs_hz)
        samples_uv = whole.load()[round(_SIMULATED_S[0] * fs_hz) :]
        return replace(whole, n_samples=len(samples_uv), read=lambda: iter([samples_uv]))

    def _loop(self, source: Recording, noise: Noise | None, seed: int, size: int) -> LoopedSignal:
        """`size` is the memory that the loop should take at most."""
        fs_hz = self.resample_hz or source.fs_hz
        longest_s = min(_LONGEST_S, max(_SHORTEST_S, size / (2 * len(source.leads) * fs_hz)))
        samples_uv = next(source.pieces(round(longest_s * source.fs_hz)))
        samples_uv = seamless(_resample(samples_uv, source.fs_hz, fs_hz), fs_hz)
        if noise:
            repeats = max(1, int(min(longest_s, _NOISY_S) * fs_hz / len(samples_uv)))
            samples_uv = np.tile(samples_uv, (repeats, 1))
            samples_uv += noise.for_loop(len(samples_uv), fs_hz, source.leads, seed)
        return LoopedSignal(replace(source, fs_hz=fs_hz), samples_uv)


def _records_in(path: Path) -> list[Path]:
    """Return a file, or some recordings from all over a folder. Tables beside them are left out."""
    if not path.is_dir():
        return [path]
    with _naming(path):
        found = find_recordings(path)
    found = [each for each in found if not may_hold_anything(each)] or found
    return found[:: math.ceil(len(found) / _FROM_A_FOLDER)]


def _resample(samples: Samples, from_hz: float, to_hz: float) -> Samples:
    if from_hz == to_hz:
        return samples
    from scipy.signal import resample_poly  # it takes a second to import

    up, down = Fraction(to_hz / from_hz).limit_denominator(1000).as_integer_ratio()
    return np.asarray(resample_poly(samples, up, down, padtype="edge"))


@contextmanager
def _naming(source: object) -> Iterator[None]:
    try:
        yield
    except RecordError as error:
        raise ValueError(f"{source}: {error}") from None
