"""Pairs of ECGs of one patient, and their 13 serial features."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from streamer.dsp.leads import KORS
from streamer.dsp.signal import Floats, Mask
from streamer.dsp.windows import WINDOW_S
from streamer.features.leiden import LEIDEN
from streamer.monitor.comparison import differences_between, observations, read_excerpt
from streamer.monitor.detectors.serial_change import MAX_RATE_CHANGE_BPM, is_comparable
from streamer.monitor.results import describe_beats
from streamer.records.recording import RecordError, Recording
from streamer.training.data import ptbxl
from streamer.training.data.cases import Case, Dataset, with_test_patients
from streamer.training.data.changes import EcgWithBeats, repeated, rotated, with_t_waves
from streamer.training.data.datasets import as_device, first_window, has_leads
from streamer.training.data.degrading import Noise, add_injury, draw_injury
from streamer.training.data.manifest import reject_positive
from streamer.training.data.manifest_table import Manifest, Row, number
from streamer.training.running import DataError, report_left_out, run_all, with_signal

INJURY_UV = (120.0, 600.0)
MAX_ROTATION_DEGREES = 30.0

_TEST_SHARE = 0.5  # as in the paper
_SINGLES = 600  # at most this many patients with a single record, in training and in test
_DRAWS = 6  # variants of each real pair, in each order
_RATE_RANGE_BPM = (42.0, 140.0)
_GAIN_SPREAD, _MAX_NOISE_UV, _MAX_WHITE_UV = 0.08, 100.0, 15.0
_MAX_T_FACTOR, _MAX_BENIGN_UV = 2.0, 60.0
_HOLD = (0.3, 0.9)


@dataclass(frozen=True, kw_only=True)
class Pair:
    """An earlier and a later ECG of one patient. `new` holds the pair's label and patient.

    If `draw` is above 0, the later ECG gets simulated changes of posture, rate and noise, which
    differ for each value. With `is_injured` it gets a simulated injury.
    """

    old: Case
    new: Case
    starts_s: tuple[float, float] = (0.0, 0.0)
    draw: int = 0
    is_injured: bool = False

    def __str__(self) -> str:
        return f"{self.old} and {self.new}"

    @property
    def is_real(self) -> bool:
        """Whether the two are different recordings, or different parts of one."""
        return (self.old.path, self.starts_s[0]) != (self.new.path, self.starts_s[1])


@dataclass(frozen=True, kw_only=True)
class PairSet:
    """Pairs, with the texts that describe them on a model card."""

    pairs: tuple[Pair, ...]
    source: str
    labels: str
    split: str
    target: str
    is_simulated: bool


def read_pairs(path: Path, positive: str | None, seed: int, quick: bool) -> PairSet:
    """Read a manifest of pairs, or make pairs from a PTB-XL folder."""
    if path.is_file() and path.name != ptbxl.TABLE:
        return _from_manifest(path, positive, seed)
    folder = path.absolute() if path.is_dir() else path.absolute().parent
    if not path.exists() or not (folder / ptbxl.TABLE).exists():
        raise DataError(f"{path} is neither PTB-XL nor a CSV file of old, new, label and patient")
    reject_positive(path, positive)
    return _from_ptbxl(ptbxl.read_ptbxl(folder), seed, quick)


def tabulate_pairs(pairs: Sequence[Pair], noise: Noise | None, seed: int) -> tuple[Floats, Mask]:
    """Return the features of the pairs that the monitor would score, and a mask of those pairs."""
    found = run_all(partial(_measure, noise, seed), pairs, "Measuring the pairs")
    is_scored = np.array([not isinstance(each, str) for each in found], np.bool_)
    used = {str(pair) for pair, is_used in zip(pairs, is_scored, strict=True) if is_used}
    for name, why in dict(zip(map(str, pairs), found, strict=True)).items():
        if name not in used:  # not in any of its simulated variants
            report_left_out(name, str(why))
    rows = [each for each in found if not isinstance(each, str)]
    return np.reshape(rows, (len(rows), len(LEIDEN))), is_scored


def find_beats(recording: Recording) -> EcgWithBeats | None:
    """Find the beats in 10 s of ECG. Return None if the signal is too poor to measure."""
    analysis = next(observations(recording.frames())).analysis
    is_usable = analysis.morphology and not analysis.faults and len(analysis.r_s) > 4
    return EcgWithBeats(recording, describe_beats(analysis)) if is_usable else None


def twelve_leads_with_beats(case: Case, recording: Recording) -> EcgWithBeats | None:
    """Return a case's 12-lead ECG with its beats, or None if it lacks leads or is too poor."""
    has_all_leads = has_leads(replace(case, leads=recording.leads), KORS)
    return find_beats(as_device(recording, KORS)) if has_all_leads else None


def _from_manifest(path: Path, positive: str | None, seed: int) -> PairSet:
    manifest = Manifest(path, ("old", "new"), ("old_s", "new_s"), positive)

    def read_pair(row: Row) -> Pair:
        starts_s = number(row, "old_s") or 0.0, number(row, "new_s") or 0.0
        return Pair(old=manifest.case(row, "old"), new=manifest.case(row, "new"), starts_s=starts_s)

    pairs = manifest.read_each(read_pair)
    later = Dataset(cases=tuple(p.new for p in pairs), source="", labels="", target="")
    later = with_test_patients(replace(later, split=manifest.split), seed, _TEST_SHARE)
    return PairSet(
        pairs=tuple(replace(p, new=new) for p, new in zip(pairs, later.cases, strict=True)),
        source=f"The manifest {path.name}: {len(pairs)} pairs.",
        labels=manifest.labels,
        split=str(later.split),
        target=f"the training pairs labelled {positive or 'positive'}",
        is_simulated=False,
    )


def _from_ptbxl(dataset: Dataset, seed: int, quick: bool) -> PairSet:
    rng = np.random.default_rng(seed)
    ordered = sorted(dataset.cases, key=lambda case: (case.patient, case.path.name))
    patients = [list(cases) for _, cases in groupby(ordered, key=lambda case: case.patient)]
    pairs: list[Pair] = []
    singles = {False: _SINGLES, True: _SINGLES} if not quick else {False: 60, True: 40}
    is_next_test = False
    for records in (patients[i] for i in rng.permutation(len(patients))):
        is_test = records[0].is_test
        if alike := [(a, b) for a, b in pairwise(records) if a.label == b.label]:
            if not is_test:  # every second such patient of folds 1 to 8 joins the test set
                is_test, is_next_test = is_next_test, not is_next_test
            draws = range(1 if quick else _DRAWS)
            chosen = [(*each, draw) for each in (alike[0], alike[0][::-1]) for draw in draws]
        elif singles[is_test]:
            singles[is_test] -= 1
            chosen = [(records[0], records[0], 1)]
        else:
            continue
        pairs += [
            Pair(
                old=old, new=replace(new, label=label, is_test=is_test), draw=draw, is_injured=label
            )
            for old, new, draw in chosen
            for label in (False, True)
        ]
    return PairSet(
        pairs=tuple(pairs),
        source=dataset.source,
        labels="Controls: two real ECGs of one patient with the same diagnostic label, or one ECG "
        "and its copy; the later one mostly with simulated changes of posture, rate and noise, "
        "and a copy also with changes of the T wave and a small ST shift. "
        f"Cases: the same with a simulated injury of {INJURY_UV[0]:g} to {INJURY_UV[1]:g} uV. "
        "No case is real ischemia.",
        split="Patients with two ECGs: half of folds 1 to 8 learn, and the others are tested. "
        "Patients with one: folds 1 to 8 learn, and fold 9 is tested.",
        target="a simulated current of injury",
        is_simulated=True,
    )


def _measure(noise: Noise | None, seed: int, pair: Pair) -> Floats | str:
    """Return the pair's features, or why it has none."""
    old, new = map(first_window, (pair.old, pair.new), pair.starts_s)
    if pair.draw or pair.is_injured:
        name = f"{pair.new.path.name} {pair.old.path.name} {pair.draw} {pair.is_injured}"
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        noise = noise and replace(noise, held_out=pair.new.is_test)
        if not (ecg := twelve_leads_with_beats(pair.new, new)):
            return "the later ECG has no 12 usable leads"
        new = _changed(ecg, pair, noise, rng)
    try:
        differences = differences_between(*(read_excerpt(each.frames()) for each in (old, new)))
    except RecordError as error:
        return f"in one of the two, {error}"
    if differences is None:
        return "they share neither 12 usable leads nor the Frank leads"
    return differences if is_comparable(differences) else "their heart rates differ too much"


def _changed(
    ecg: EcgWithBeats, pair: Pair, noise: Noise | None, rng: np.random.Generator
) -> Recording:
    """Apply a pair's simulated changes. Most are small, and a few come close to their limit."""
    rotation, rate, t_wave, st, noise_level = rng.uniform(size=5) ** 1.5
    if pair.draw:
        rate_bpm = ecg.rate_bpm + rate * MAX_RATE_CHANGE_BPM * rng.choice((-0.7, 1))
        ecg = repeated(ecg, WINDOW_S, float(np.clip(rate_bpm, *_RATE_RANGE_BPM)))
    recording = ecg.recording
    if not pair.is_real:  # give a copy the harmless differences that two real ECGs have
        recording = with_t_waves(ecg, _MAX_T_FACTOR ** (t_wave * rng.choice((-1, 1))))
        recording = add_injury(recording, ecg.beats, rng.normal(size=3), st * _MAX_BENIGN_UV)
    if pair.is_injured:
        size_uv = float(np.exp(rng.uniform(*np.log(INJURY_UV))))
        vector, hold = draw_injury(rng)[0], rng.uniform(*_HOLD)
        recording = add_injury(recording, ecg.beats, vector, size_uv, hold)
    if not pair.draw:
        return recording
    signal = rotated(recording, rng.normal(size=3), rotation * MAX_ROTATION_DEGREES).load()
    signal *= np.exp(rng.normal(0, _GAIN_SPREAD))
    signal += rng.normal(0, noise_level * _MAX_WHITE_UV, signal.shape)
    recording = with_signal(recording, signal)
    return noise.add(recording, "both", noise_level * _MAX_NOISE_UV, rng) if noise else recording
