"""What lost frames cost: the delay of two simulated emergencies, and needless alerts."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from streamer.dsp.signal import Floats
from streamer.monitor.monitor import Monitor
from streamer.protocol.events import Alert, Event, Result
from streamer.protocol.leads import TWELVE_LEADS
from streamer.records.opening import open_recording
from streamer.records.recording import Recording
from streamer.training.data.cases import Dataset
from streamer.training.data.changes import EcgWithBeats, repeated
from streamer.training.data.datasets import first_window
from streamer.training.data.lossy import FRAME_S, Loss
from streamer.training.data.occlusions import StCourse, with_course
from streamer.training.data.pairs import twelve_leads_with_beats
from streamer.training.learning.figures import Figures, ratio, rounded
from streamer.training.running import DataError, run_all, with_signal

LOSSES = {
    "no loss": Loss(0),
    "10% of frames": Loss(0.1),
    "10% in bursts of 2 s": Loss(0.1, 2.0),
    "20% in bursts of 2 s": Loss(0.2, 2.0),
}

_SEEDS, _QUICK_SEEDS = 20, 3
_EPISODE_AT_S, _EPISODE_UV, _EPISODE_IN_TIME_S = 150.0, 300.0, 60.0
_STOP_AT_S, _STOP_IN_TIME_S = 40.0, 20.0
_INFERIOR = {"I": -0.5, "II": 0.5, "III": 1.0, "aVR": 0.0, "aVL": -0.75, "aVF": 0.75}
_QUIET_UV = 12.0  # the noise of a connected lead


def evaluate_loss(headers: Sequence[Path], healthy: Dataset, quick: bool) -> Figures:
    """Lay the emergencies on `healthy` ECGs, and look for new alerts in the `headers`."""
    count = _QUICK_SEEDS if quick else _SEEDS
    cases = (case for case in healthy.test or healthy.cases if case.label is False)
    found = (twelve_leads_with_beats(case, first_window(case)) for case in cases)
    if not (ecgs := list(islice(filter(None, found), count))):
        raise DataError("no negative record has 12 leads that can be measured")
    jobs, figures = list(zip(range(count), cycle(ecgs))), {}
    clean = run_all(partial(_summarise, Loss(0)), headers, "Without loss")
    for title, loss in LOSSES.items():
        delays_s = np.array(run_all(partial(_delays_s, loss), jobs, title))
        runs = run_all(partial(_summarise, loss), headers, title) if loss.share else clean
        total = sum(runs, Counter[str]())
        new = Counter(
            kind for run, old in zip(runs, clean, strict=True) for kind in run.keys() - old.keys()
        )
        figures[title] = {
            "simulated episode of 300 uV, 12 leads": _describe(delays_s[:, 0], _EPISODE_IN_TIME_S),
            "the same on lead III alone": _describe(delays_s[:, 1], _EPISODE_IN_TIME_S),
            "simulated stopped heart, 12 leads": _describe(delays_s[:, 2], _STOP_IN_TIME_S),
            "the same on lead II alone": _describe(delays_s[:, 3], _STOP_IN_TIME_S),
            "records": len(runs),
            "share_of_windows_judged": rounded(ratio(total["judged"], total["windows"])),
            "records with an alert that they lack without loss": dict(new),
        }
    return figures


def _sent(recording: Recording, loss: Loss) -> Iterator[tuple[float, Event]]:
    """Yield each event with the end of the frame that brought it about."""
    monitor = Monitor(recording.name)
    for frame in loss.apply(recording).frames(frame_s=FRAME_S):
        yield from ((frame.end_index / frame.fs_hz, event) for event in monitor.push(frame))


def _summarise(loss: Loss, header: Path) -> Counter[str]:
    counts = Counter[str](windows=0, judged=0)
    for _, event in _sent(open_recording(header), loss):
        if isinstance(event, Result):
            counts.update(windows=1, judged=event.quality.ok)
        elif isinstance(event, Alert):
            counts[event.kind] += 1
    return counts


def _delays_s(loss: Loss, job: tuple[int, EcgWithBeats]) -> list[float]:
    seed, ecg = job
    rng, loss = np.random.default_rng(seed), replace(loss, seed=seed)
    episode_s, stop_s = (at_s + rng.uniform(0, 5) for at_s in (_EPISODE_AT_S, _STOP_AT_S))
    levels_uv = np.outer([0, 1], [_EPISODE_UV * _INFERIOR.get(lead, 0) for lead in TWELVE_LEADS])
    course = StCourse(np.array([episode_s, episode_s + 1]), levels_uv)
    episode = with_course(ecg, course, episode_s + 2 * _EPISODE_IN_TIME_S)
    stopped = _stopped(repeated(ecg, stop_s + 3 * _STOP_IN_TIME_S).recording, stop_s, rng)

    def delay_s(recording: Recording, kind: str, from_s: float) -> float:
        alerts = (
            at_s for at_s, e in _sent(recording, loss) if isinstance(e, Alert) and e.kind == kind
        )
        return next((at_s - from_s for at_s in alerts if at_s > from_s), np.inf)

    return [
        *(delay_s(each, "st_episode", episode_s) for each in (episode, episode.select(["III"]))),
        *(delay_s(each, "no_beats", stop_s) for each in (stopped, stopped.select(["II"]))),
    ]


def _stopped(recording: Recording, at_s: float, rng: np.random.Generator) -> Recording:
    signal, first = recording.load().copy(), round(at_s * recording.fs_hz)
    level_uv = np.median(signal[first - round(recording.fs_hz) : first], axis=0)
    signal[first:] = level_uv + rng.normal(0, _QUIET_UV, signal[first:].shape)
    return with_signal(recording, signal)


def _describe(delays_s: Floats, in_time_s: float) -> Figures:
    median_s, longest_s = float(np.median(delays_s)), float(delays_s.max())
    return {
        f"within_{in_time_s:g}_s": f"{(delays_s <= in_time_s).sum()} of {len(delays_s)}",
        "median_delay_s": round(median_s, 1) if np.isfinite(median_s) else None,
        "longest_delay_s": round(longest_s, 1) if np.isfinite(longest_s) else None,
    }
