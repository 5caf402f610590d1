"""Tests `st_episode` on healthy ECGs that are given the ST course of real balloon occlusions."""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice

import numpy as np

from streamer.dsp.windows import LOOK_AHEAD_S
from streamer.training.data.cases import Case, Dataset
from streamer.training.data.changes import EcgWithBeats
from streamer.training.data.datasets import first_window
from streamer.training.data.degrading import Noise
from streamer.training.data.occlusions import Occlusion, with_course
from streamer.training.data.pairs import twelve_leads_with_beats
from streamer.training.evaluation.st_episodes import AlertSpan, find_spans
from streamer.training.learning.figures import Figures, ratio, rounded
from streamer.training.running import DataError, run_all

NOISE_UV = 100.0

_QUICK_STEP = 5


@dataclass(frozen=True)
class _Run:
    occlusion: Occlusion
    alerts: list[AlertSpan]
    control_alerts: int

    @property
    def first(self) -> AlertSpan | None:
        """The first alert that is open while the balloon is inflated."""
        start_s, stop_s = self.occlusion.start_s, self.occlusion.stop_s
        is_open = (a for a in self.alerts if a.cleared_s > start_s and a.raised_s <= stop_s)
        return next(is_open, None)


def evaluate_occlusions(
    occlusions: Sequence[Occlusion], healthy: Dataset, noise: Noise | None, quick: bool
) -> Figures:
    """Lay each occlusion, and its control record, on another negative test record."""
    occlusions = occlusions[:: _QUICK_STEP if quick else 1]
    cases = (case for case in healthy.test or healthy.cases if case.label is False)
    ecgs = list(islice(filter(None, map(_with_beats, cases)), len(occlusions)))
    if not ecgs:
        raise DataError("no negative record has 12 leads that can be measured")
    jobs = list(zip(occlusions, cycle(ecgs)))
    figures = {"simulated": _describe(run_all(partial(_run, None), jobs, "Simulating"))}
    if noise:
        runs = run_all(partial(_run, noise), jobs, "Simulating with noise")
        figures[f"simulated, with {NOISE_UV:g} uV of real noise"] = _describe(runs)
    return figures


def _with_beats(case: Case) -> EcgWithBeats | None:
    return twelve_leads_with_beats(case, first_window(case))


def _run(noise: Noise | None, job: tuple[Occlusion, EcgWithBeats]) -> _Run:
    occlusion, ecg = job
    rng = np.random.default_rng(zlib.crc32(occlusion.name.encode()))
    recordings = (
        with_course(ecg, occlusion.course, occlusion.stop_s),
        with_course(ecg, occlusion.control, occlusion.control.times_s[-1]),
    )
    alerts, control = (
        find_spans(noise.add(each, "both", NOISE_UV, rng) if noise else each) for each in recordings
    )
    return _Run(occlusion, alerts, len(control))


def _describe(runs: Sequence[_Run]) -> Figures:
    found = [(run.occlusion, alert) for run in runs if (alert := run.first)]
    delays_s = np.array([a.raised_s + LOOK_AHEAD_S - each.start_s for each, a in found])
    territories = Counter(f"{each.artery}: {a.evidence['territory']}" for each, a in found)
    return {
        "occlusions": len(runs),
        "found": len(found),
        "sensitivity": rounded(ratio(len(found), len(runs))),
        "raised_before_the_inflation": int((delays_s < 0).sum()),
        "median_delay_s": round(float(np.median(delays_s.clip(0)))) if found else None,
        "control_hours": round(sum(run.occlusion.control.times_s[-1] for run in runs) / 3600, 1),
        "control_alerts": sum(run.control_alerts for run in runs),
        "territory, by artery": dict(sorted(territories.items())),
        "likely_cause": dict(Counter(str(alert.evidence["likely_cause"]) for _, alert in found)),
    }
