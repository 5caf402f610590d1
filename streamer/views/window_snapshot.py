"""What is kept of a window beside its strip: its result, its median beat and its ST-T loop."""

from dataclasses import replace

import numpy as np

from streamer.dsp.beats.alignment import align
from streamer.dsp.beats.median_beat import R_INDEX, MedianBeat
from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.signal import FS_HZ, Floats
from streamer.features.cdg import learn_dynamics
from streamer.monitor.observation import Observation
from streamer.protocol.events import Result
from streamer.protocol.leads import lead_order
from streamer.state import FrozenState
from streamer.views.encoding import View
from streamer.views.strips import as_bytes
from streamer.views.wording import explain


class BaselineBeat(FrozenState, tag="baseline_beat/1", frozen=True, eq=False):
    """A reference beat as it was at `clock_s`, when it had just been learned."""

    clock_s: float
    leads: tuple[str, ...]
    signal: Floats


class WindowSnapshot(FrozenState, tag="window_snapshot/1", frozen=True, eq=False, kw_only=True):
    """One window's result, with the `threshold` and `target` of the model that scored it.

    `leads` are those of `beat`. `loop` is the ST-T loop as (points, 3), from the lead set that
    `source` names.
    """

    result: Result
    threshold: float | None = None
    target: str | None = None
    leads: tuple[str, ...] = ()
    beat: MedianBeat | None = None
    loop: Floats | None = None
    source: str | None = None

    def view(self, baselines: list[BaselineBeat]) -> View:
        return {
            "result": self.result.to_dict(),
            "threshold": self.threshold,
            "verdict": explain(self.result, self.threshold, self.target),
            "median": self.beat and self._median(self.beat, baselines),
            "loops": self.beat and self._loops(self.beat),
        }

    def _median(self, beat: MedianBeat, baselines: list[BaselineBeat]) -> View:
        leads = [self.leads[i] for i in lead_order(self.leads)]
        signal = beat.signal[[self.leads.index(lead) for lead in leads]]
        before, learned_s = np.full(signal.shape, np.nan), None
        for baseline in baselines:
            if shared := [lead for lead in leads if lead in baseline.leads]:
                rows = [leads.index(lead) for lead in shared]
                old = as_signal(baseline.signal[[baseline.leads.index(lead) for lead in shared]])
                before[rows], _ = align(old, as_signal(signal[rows]))
                learned_s = baseline.clock_s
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


def take_snapshot(observation: Observation, result: Result) -> WindowSnapshot:
    result = result if result.features is None else replace(result, features=None)
    shape, scored = observation.analysis.morphology, observation.scored
    if shape is None or scored is None:
        return WindowSnapshot(result=result)
    series, model = scored.features.series if scored.features else None, scored.model
    has_loop = series and len(series.lead_set.sources) > 1  # one lead gives only a line
    return WindowSnapshot(
        result=result,
        threshold=model.threshold if model else None,
        target=model.target if model else None,
        leads=shape.leads,
        beat=shape.beat,
        loop=series.vcg.astype(np.float32) if series and has_loop else None,
        source=series.lead_set.name if series and series.lead_set.to_vcg else None,
    )
