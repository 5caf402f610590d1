"""Analysing a window: its beats, its median beat, and how far both can be trusted."""

from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from streamer.dsp.beats.clustering import cluster_beats
from streamer.dsp.beats.detection import Detection
from streamer.dsp.beats.median_beat import MedianBeat, build_median_beat
from streamer.dsp.kernels.medians import medians_at
from streamer.dsp.kernels.rows import heights
from streamer.dsp.leads import complete_limb_leads
from streamer.dsp.quality import beat_validity
from streamer.dsp.quality.faults import beat_faults, raw_faults
from streamer.dsp.quality.pacing import is_paced
from streamer.dsp.quality.reversal import arms_are_reversed
from streamer.dsp.signal import FS_HZ, Floats, Indices, Mask
from streamer.dsp.windows import Window
from streamer.state import State, Stateful

_BEATS_STILL_SHOW = {"saturated", "amplitude"}  # a lead with these faults still gives a rate


@dataclass(frozen=True, eq=False)
class Morphology:
    """What features are measured on. `leads` are the usable leads, and the limb leads derived
    from them. `signal` is the window after the papers' filters, as (leads, samples)."""

    leads: tuple[str, ...]
    beat: MedianBeat
    signal: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowAnalysis:
    """What was found in a window. It has a `morphology`, or `reasons` why it cannot be judged.

    `r_s` holds the beats inside the window, and `measured` marks those to which the boundaries
    of `beat` apply. `pause_from_s` is set if beats stopped on a connected lead. `faults` says
    what is wrong with each lead that was left out.
    """

    r_s: Floats
    measured: Mask
    has_rate: bool
    reasons: tuple[str, ...]
    faults: dict[str, str]
    pause_from_s: float | None = None
    beat: MedianBeat | None = None
    morphology: Morphology | None = None

    @property
    def heart_rate_bpm(self) -> float | None:
        """The mean rate. An ectopic beat at either end is left out, because the interval that
        compensates for it lies outside the window."""
        if not self.has_rate:
            return None
        r_s, measured = self.r_s.tolist(), self.measured.tolist()
        if len(r_s) > 4:
            r_s = r_s[not measured[0] : len(r_s) - (not measured[-1])]
        return 60 * (len(r_s) - 1) / (r_s[-1] - r_s[0])


class WindowAnalyserState(State, tag="window_analyser/1"):
    """How each lead looked when it last showed clear beats, and whether the rhythm was paced."""

    histories: dict[str, beat_validity.LeadHistory] = {}
    is_paced: bool = False


class WindowAnalyser(Stateful[WindowAnalyserState]):
    """Analyses one patient's windows in order. It remembers how each lead looks with beats."""

    def __init__(self) -> None:
        self._state = WindowAnalyserState()

    def analyse(self, window: Window) -> WindowAnalysis:
        """Find the beats, leave out faulty leads, and judge what remains."""
        causes = raw_faults(window.raw, window.fs_hz)
        faults = {lead: cause for lead, cause in zip(window.leads, causes, strict=True) if cause}
        rows = [i for i, cause in enumerate(causes) if not cause]
        rows = rows or [i for i, cause in enumerate(causes) if cause in _BEATS_STILL_SHOW]
        window = _only(window, rows) if rows else window
        signal = window.denoised - window.baseline
        detection = beat_validity.detect(
            signal, [self._state.histories.get(lead) for lead in window.leads]
        )
        beats = cluster_beats(signal, detection.peaks)
        inside = (beats.r >= window.inside.start) & (beats.r < window.inside.stop)
        analysis = WindowAnalysis(
            r_s=_seconds(window, beats.r[inside]),
            measured=beats.dominant[inside],
            has_rate=False,
            reasons=("gap",) if window.has_gap else tuple(sorted(set(faults.values()))),
            faults={} if window.has_gap and not rows else faults,
        )
        if window.has_gap or not rows:
            return analysis

        beat = build_median_beat(window.denoised, beats, window.inside)
        is_real = beat_validity.beats_are_real(detection, beats, beat)
        pause = beat_validity.longest_pause(beats.r, window.inside)
        analysis = replace(analysis, has_rate=is_real and len(analysis.r_s) >= 2 and not pause)
        if len(faults) == len(causes):
            return analysis
        if pause and self._is_still(window, signal, detection, pause):
            onset_s = float(_seconds(window, np.array([pause.start]))[0])
            return replace(analysis, reasons=("no_beats",), pause_from_s=onset_s)
        if beat is None or not is_real or pause:
            is_quiet = np.ptp(signal[:, window.inside], axis=1).max() < 200
            return replace(analysis, reasons=("too_few_beats" if is_real or is_quiet else "noise",))
        return self._judge_leads(window, signal, detection, beat, analysis)

    def _judge_leads(
        self,
        window: Window,
        signal: Floats,
        found: Detection,
        beat: MedianBeat,
        analysis: WindowAnalysis,
    ) -> WindowAnalysis:
        causes = beat_faults(beat)
        faults = {lead: cause for lead, cause in zip(window.leads, causes, strict=True) if cause}
        usable = [lead for lead in window.leads if lead not in faults]
        if faults:
            analysis = replace(analysis, faults=analysis.faults | faults)
        if not usable:
            return replace(analysis, reasons=tuple(sorted(set(faults.values()))))
        self._remember(window, found, beat, usable)
        self._state.is_paced = is_paced(window, beat, self._state.is_paced)
        if self._state.is_paced:
            return replace(analysis, reasons=("paced",), beat=beat)
        leads, matrix = complete_limb_leads(window.leads, tuple(usable))
        whole = beat
        if leads != window.leads or faults:
            scatter_uv, signal = abs(matrix) @ beat.scatter_uv, matrix @ signal
            whole = structs.replace(beat, signal=matrix @ beat.signal, scatter_uv=scatter_uv)
        if arms_are_reversed(whole, leads):
            return replace(analysis, reasons=("reversed_arms",), beat=beat)
        return replace(analysis, reasons=(), beat=beat, morphology=Morphology(leads, whole, signal))

    def _remember(
        self, window: Window, detection: Detection, beat: MedianBeat, usable: list[str]
    ) -> None:
        measures = zip(
            medians_at(detection.envelope, detection.places).tolist(),
            heights(beat.signal).tolist(),
            beat_validity.roughness_uv(window.raw).tolist(),
            strict=True,
        )
        self._state.histories = {
            lead: beat_validity.LeadHistory(*values)
            for lead, values in zip(window.leads, measures, strict=True)
            if lead in usable
        }

    def _is_still(self, window: Window, signal: Floats, found: Detection, pause: slice) -> bool:
        """Tell whether the heart has stopped, judging by the lead that showed its beats best."""
        known = [
            (i, self._state.histories[n])
            for i, n in enumerate(window.leads)
            if n in self._state.histories
        ]
        if not known:
            return False
        row, history = max(known, key=lambda item: item[1].envelope_uv)
        edges = np.clip([pause.start, pause.stop], window.inside.start, None) - window.inside.start
        first, last = (edges * window.fs_hz / FS_HZ).astype(int)
        roughness = float(beat_validity.roughness_uv(window.raw[row : row + 1, first:last])[0])
        envelope = found.envelope[row, pause.start // 2 : pause.stop // 2]
        return beat_validity.is_still(signal[row, pause], envelope, roughness, history)


def _only(window: Window, rows: list[int]) -> Window:
    if len(rows) == len(window.leads):
        return window
    return replace(
        window,
        leads=tuple(window.leads[row] for row in rows),
        raw=window.raw[rows],
        denoised=window.denoised[rows],
        baseline=window.baseline[rows],
    )


def _seconds(window: Window, indices: Indices) -> Floats:
    return window.start_s + (indices - window.inside.start) / FS_HZ
