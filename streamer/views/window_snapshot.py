"""What is kept of a window beside its strip: its result, its median beat and its ST-T loop."""

from dataclasses import dataclass, replace

import numpy as np

from streamer.dsp.beats.alignment import find_lag
from streamer.dsp.beats.median_beat import BEAT_LENGTH, R_INDEX, MedianBeat
from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.kernels.rows import interpolate
from streamer.dsp.signal import FS_HZ, Floats
from streamer.features.cdg import learn_dynamics
from streamer.monitor.rules import Observation
from streamer.protocol.events import Result
from streamer.protocol.leads import lead_order
from streamer.views.encoding import View
from streamer.views.strips import Strip, as_bytes
from streamer.views.wording import explain


@dataclass(frozen=True, eq=False)
class FirstBeat:
    """The median beat of leads whose baseline was learned together, at `clock_s`."""

    clock_s: float
    leads: tuple[str, ...]
    signal: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowSnapshot:
    """`leads` are those of `beat`. `loop` is (points, 3), from the lead set that `source` names."""

    strip: Strip
    result: Result
    threshold: float | None = None
    target: str | None = None
    leads: tuple[str, ...] = ()
    beat: MedianBeat | None = None
    loop: Floats | None = None
    source: str | None = None

    def view(self, baselines: list[FirstBeat]) -> View:
        return {
            "result": self.result.to_dict(),
            "threshold": self.threshold,
            "verdict": explain(self.result, self.threshold, self.target),
            "median": self.beat and self._median(self.beat, baselines),
            "loops": self.beat and self._loops(self.beat),
        }

    def _median(self, beat: MedianBeat, baselines: list[FirstBeat]) -> View:
        leads = [self.leads[i] for i in lead_order(self.leads)]
        signal = beat.signal[[self.leads.index(lead) for lead in leads]]
        before, learned_s = np.full(signal.shape, np.nan), None
        for first in baselines:
            if shared := [lead for lead in leads if lead in first.leads]:
                rows = [leads.index(lead) for lead in shared]
                old = as_signal(first.signal[[first.leads.index(lead) for lead in shared]])
                lag = find_lag(old, as_signal(signal[rows]))
                before[rows] = interpolate(old, np.arange(BEAT_LENGTH) + lag)
                learned_s = first.clock_s
        waves = beat.waves
        marks = {"qrs_onset_s": waves.qrs_onset, "r_s": R_INDEX, "j_s": waves.j_point}
        marks |= {"st_s": beat.st_point, "t_end_s": waves.t_end}
        return {
            "fs_hz": FS_HZ,
            "leads": leads,
            "samples": as_bytes(signal),
            "baseline": None if learned_s is None else as_bytes(before),
            "baseline_clock_s": learned_s,
            "beats": len(beat.members),
            "rr_s": round(beat.rr_s, 3),
            **{name: round(place / FS_HZ, 4) for name, place in marks.items()},
        }

    def _loops(self, beat: MedianBeat) -> View | None:
        if self.loop is None or not len(self.loop):
            return None
        return {
            "source": self.source,
            "beats": len(beat.members),
            "st_t_uv": self.loop.T.astype(np.float64).round(1).tolist(),
            "cdg_uv_per_ms": (learn_dynamics(self.loop).T * FS_HZ / 1000).round(3).tolist(),
        }


def take_scene(strip: Strip, seen: Observation, result: Result) -> WindowSnapshot:
    result = result if result.features is None else replace(result, features=None)
    shape, verdict = seen.analysis.morphology, seen.verdict
    if shape is None or verdict is None:
        return WindowSnapshot(strip=strip, result=result)
    series, model = verdict.features.series if verdict.features else None, verdict.model
    has_loop = series and len(series.lead_set.sources) > 1  # one lead gives only a line
    return WindowSnapshot(
        strip=strip,
        result=result,
        threshold=model.threshold if model else None,
        target=model.target if model else None,
        leads=shape.leads,
        beat=shape.beat,
        loop=series.vcg.astype(np.float32) if series and has_loop else None,
        source=series.lead_set.name if series else None,
    )
