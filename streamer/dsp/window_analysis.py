"""Analysing a window: its beats, its median beat, and how far both can be trusted."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from streamer.dsp.beats.clustering import Beats, cluster_beats
from streamer.dsp.beats.detection import Detection
from streamer.dsp.beats.lost_signal import judge_loss, mark_lost_signal
from streamer.dsp.beats.median_beat import MIN_BEATS, MedianBeat, build_median_beat
from streamer.dsp.beats.qrs_band import at_band_rate
from streamer.dsp.kernels.medians import medians_at
from streamer.dsp.kernels.rows import heights
from streamer.dsp.lazy import lazy
from streamer.dsp.leads import complete_limb_leads
from streamer.dsp.quality import beat_validity
from streamer.dsp.quality.faults import beat_faults, raw_faults
from streamer.dsp.quality.pacing import is_paced
from streamer.dsp.quality.reversal import arms_are_reversed
from streamer.dsp.signal import Floats, Indices, Mask, samples
from streamer.dsp.windows import Window
from streamer.state import State, Stateful

_BEATS_STILL_SHOW = {"saturated", "amplitude"}  # a lead with these faults still gives a rate
_PACED_SHARE = 0.7  # of the beats: if so many are classed as paced, no pulse need be found
_FASTEST_PACED_S = 0.6


class Morphology(Struct, frozen=True, eq=False):
    """What features are measured on. `leads` are the usable leads, and the limb leads derived
    from them. `signal` is the window after the papers' filters, as (leads, samples)."""

    leads: tuple[str, ...]
    beat: MedianBeat
    signal: Floats


class BeatSearch(Struct, frozen=True, eq=False):
    """What the beat detector found in a window.

    The leads with `faults` are left out of `window`, unless it would have no others. Even then
    it `shows_beats` if the faults only concern the size of the signal.
    """

    window: Window
    detection: Detection
    faults: dict[str, str]
    shows_beats: bool


class WindowAnalysis(Struct, frozen=True, eq=False, kw_only=True, dict=True):
    """What was found in a window. It has a `morphology`, or `reasons` why it cannot be judged.

    `r_s` holds the beats inside the window, and `labels` a letter for the class of each.
    `measured` marks those to which the boundaries of `beat` apply. `faults` says what is wrong
    with each lead that was left out. In a window with holes, `whole_intervals` marks the intervals
    between `r_s` that cannot hide a beat.
    """

    r_s: Floats
    labels: str
    measured: Mask
    has_rate: bool
    reasons: tuple[str, ...]
    faults: dict[str, str]
    beat: MedianBeat | None = None
    morphology: Morphology | None = None
    whole_intervals: Mask | None = None

    @property
    def intervals_s(self) -> Floats:
        """The RR intervals, without those that may hide a beat."""
        found = np.diff(self.r_s)
        return found if self.whole_intervals is None else found[self.whole_intervals]

    @lazy
    def heart_rate_bpm(self) -> float | None:
        """The mean rate. An ectopic beat at either end is left out, because the interval that
        compensates for it lies outside the window."""
        if not self.has_rate:
            return None
        if self.whole_intervals is not None:
            return 60 / float(self.intervals_s.mean())
        first, last = 0, len(self.labels) - 1
        if last >= 4:
            first += not self.measured.item(first) or self.labels[first] == "S"
            last -= not self.measured.item(last) or self.labels[last] == "S"
        return 60 * (last - first) / (self.r_s.item(last) - self.r_s.item(first))


class WindowAnalyserState(State, tag="window_analyser/1"):
    """How each lead looked when it last showed clear beats, and whether the rhythm was paced."""

    histories: dict[str, beat_validity.LeadHistory] = {}
    is_paced: bool = False


class WindowAnalyser(Stateful[WindowAnalyserState]):
    """Analyses one patient's windows in order. It remembers how each lead looks with beats."""

    def __init__(self) -> None:
        self._state = WindowAnalyserState()

    @property
    def has_seen_beats(self) -> bool:
        return bool(self._state.histories)

    def search(self, window: Window) -> BeatSearch:
        """Leave out faulty leads, and look for beats in the rest."""
        faults, shows_beats = _raw_faults(window), True
        if faults:
            causes = list(map(faults.get, window.leads))
            rows = [i for i, cause in enumerate(causes) if not cause]
            rows = rows or [i for i, cause in enumerate(causes) if cause in _BEATS_STILL_SHOW]
            window, shows_beats = _only(window, rows) if rows else window, bool(rows)
        histories = map(self._state.histories.get, window.leads)
        return BeatSearch(
            window, beat_validity.detect(window.signal, histories), faults, shows_beats
        )

    def judge(
        self, search: BeatSearch, beats: Beats, r_s: Floats, labels: str, are_real: bool | None
    ) -> WindowAnalysis:
        """Build the median of the normal beats, and judge each lead by it.

        `r_s` has the times of those inside the window, and `labels` each beat's class. `are_real`
        says whether they are a heart's beats. If it is None, they must be prominent, alike or
        regular enough.
        """
        window, faults, envelope = search.window, search.faults, search.detection.envelope
        inside = window.beats_inside(beats.r)
        loss = judge_loss(window, r_s)
        usual, beat, paced, is_real, pause = beats, None, False, False, None
        if is_judged := search.shows_beats and not (loss.is_heavy or loss.hides_rate):
            places = at_band_rate(beats.r)
            usual, beat, labels, paced = self._choose_beats(search, beats, labels)
            pause = beat_validity.longest_pause(beats.r, window.inside)
            is_real = (
                beat_validity.beats_are_real(envelope, places, usual, beat)
                if are_real is None
                else are_real
            )
        is_gap = loss.is_heavy or (loss.hides_rate and search.shows_beats)
        analysis = WindowAnalysis(
            r_s=r_s if usual.r is beats.r else window.seconds(usual.r[inside]),
            labels=labels[inside],
            measured=usual.measurable[inside],
            has_rate=is_real and inside.stop - inside.start >= 2 and not pause,
            reasons=("gap",) if is_gap else _reasons(faults),
            faults={} if is_gap and not search.shows_beats else faults,
            whole_intervals=loss.whole_intervals,
        )
        if not is_judged or window.leads[0] in faults:
            return analysis
        if beat is None and analysis.measured.sum() < MIN_BEATS <= usual.dominant[inside].sum():
            return replace(analysis, reasons=("gap",))
        if beat is None or not is_real or pause:
            is_quiet = np.ptp(window.signal[:, window.inside], axis=1).max() < 200
            # Many normal beats that give no median are too noisy to look alike.
            are_few = is_real and bool(pause or analysis.labels.count("N") < 2 * MIN_BEATS)
            return replace(analysis, reasons=("too_few_beats" if are_few or is_quiet else "noise",))
        return self._judge_leads(search, places, beat, analysis, paced)

    def is_quiet(self, search: BeatSearch, start_s: float, stop_s: float) -> bool:
        """Tell whether the detector found no peak between two times, and the lead that showed its
        beats best has nothing left but P waves."""
        best = self._best_lead(search.window)
        if best is None:
            return False
        (row, history), span, margin = best, search.window.span(start_s, stop_s), samples(0.2)
        first, stop = search.detection.peaks.searchsorted((span.start + margin, span.stop - margin))
        if first < stop:
            return False
        envelope = search.detection.envelope[row, span.start // 2 : span.stop // 2]
        return beat_validity.is_quiet(search.window.signal[row, span], envelope, history)

    def has_become_rough(self, window: Window, start_s: float, stop_s: float) -> bool:
        """Tell whether the lead that showed its beats best has picked up mains or noise, as a
        loose electrode does."""
        best = self._best_lead(window)
        if best is None:
            return False
        row, history = best
        raw = window.arrived(start_s, max(stop_s, window.start_s + 1))[row : row + 1]
        return raw.shape[1] > 1 and beat_validity.is_rough(raw, history)

    def _best_lead(self, window: Window) -> tuple[int, beat_validity.LeadHistory] | None:
        histories = self._state.histories
        known = [(i, histories[lead]) for i, lead in enumerate(window.leads) if lead in histories]
        return max(known, key=lambda item: item[1].envelope_uv, default=None)

    def _choose_beats(
        self, search: BeatSearch, beats: Beats, labels: str
    ) -> tuple[Beats, MedianBeat | None, str, bool]:
        """Return the beats with the usual shape marked, their median, the labels, and whether
        the rhythm is paced. A ventricular shape is never the usual one, unless it is paced."""
        window, is_normal, is_v_usual = search.window, has_label(labels, "N"), False
        if "V" in labels:
            is_v = has_label(labels, "V")
            is_v_usual = 2 * (beats.dominant & is_v).sum() > beats.dominant.sum()
            beats = beats if is_v_usual else replace(beats, dominant=beats.dominant & ~is_v)
        beat = build_median_beat(window.denoised, beats, window.inside, is_normal)
        # A tachycardia must not pass for pacing, however sharp its complexes are.
        may_be_paced = beat and not (is_v_usual and beat.rr_s < _FASTEST_PACED_S)
        is_q_usual = labels.count("Q") >= _PACED_SHARE * len(labels)
        if beat and may_be_paced and (is_q_usual or is_paced(window, beat, self._state.is_paced)):
            pairs = zip(labels, beats.dominant.tolist(), strict=True)
            return beats, beat, "".join(["Q" if usual else label for label, usual in pairs]), True
        if is_v_usual:
            others, dominant = cluster_beats(window.signal, beats.r[~is_v]), np.zeros_like(is_v)
            r = beats.r.copy()
            r[~is_v], dominant[~is_v] = others.r, others.dominant
            beats = mark_lost_signal(
                window, Beats(r if (np.diff(r) > 0).all() else beats.r, dominant)
            )
            beat = build_median_beat(window.denoised, beats, window.inside, is_normal)
        return beats, beat, labels, False

    def _judge_leads(
        self,
        search: BeatSearch,
        places: Indices,
        beat: MedianBeat,
        analysis: WindowAnalysis,
        paced: bool,
    ) -> WindowAnalysis:
        window, heights_uv = search.window, heights(beat.signal).tolist()
        usable, faults = window.leads, {}
        if any(causes := beat_faults(beat, heights_uv)):
            # Paced beats scatter with the sampling of their pulses, and are not measured anyway.
            pairs = zip(window.leads, causes, strict=True)
            faults = {lead: why for lead, why in pairs if why and not (paced and why == "noise")}
            usable = tuple(lead for lead in window.leads if lead not in faults)
            analysis = replace(analysis, faults=analysis.faults | faults)
        if not usable:
            return replace(analysis, reasons=_reasons(faults))
        self._remember(search, places, heights_uv, faults)
        self._state.is_paced = paced
        if paced:
            return replace(analysis, reasons=("paced",), beat=beat)
        leads, matrix = complete_limb_leads(window.leads, usable)
        whole, signal = beat, window.signal
        if leads != window.leads or faults:
            scatter_uv, signal = abs(matrix) @ beat.scatter_uv, matrix @ signal
            whole = replace(beat, signal=matrix @ beat.signal, scatter_uv=scatter_uv)
        if arms_are_reversed(whole, leads):
            return replace(analysis, reasons=("reversed_arms",), beat=beat)
        return replace(analysis, reasons=(), beat=beat, morphology=Morphology(leads, whole, signal))

    def _remember(
        self, search: BeatSearch, places: Indices, heights_uv: list[float], faulty: Iterable[str]
    ) -> None:
        envelopes_uv = medians_at(search.detection.envelope, places).tolist()
        roughness_uv = beat_validity.roughness_uv(search.window.raw).tolist()
        histories = map(beat_validity.LeadHistory, envelopes_uv, heights_uv, roughness_uv)
        self._state.histories = dict(zip(search.window.leads, histories, strict=True))
        for lead in faulty:
            del self._state.histories[lead]


def _raw_faults(window: Window) -> dict[str, str]:
    """Judge each lead by the samples that arrived, if those are enough to judge."""
    raw = window.arrived(window.start_s, window.end_s) if window.has_gap else window.raw
    causes = raw_faults(raw if raw.shape[1] >= 2 * window.fs_hz else window.raw, window.fs_hz)
    if not any(causes):
        return {}
    return {
        lead: "lead_off" if cause == "missing" and lead in window.leads_off else cause
        for lead, cause in zip(window.leads, causes, strict=True)
        if cause
    }


def _reasons(faults: dict[str, str]) -> tuple[str, ...]:
    return tuple(sorted(set(faults.values()))) if faults else ()


@lru_cache(maxsize=128)
def has_label(labels: str, label: str) -> Mask:
    """Mark the beats that have a label. Callers share the mask, so they must not change it."""
    return np.frombuffer(labels.encode(), np.uint8) == ord(label)


def _only(window: Window, rows: list[int]) -> Window:
    if len(rows) == len(window.leads):
        return window
    return replace(
        window,
        leads=tuple(window.leads[row] for row in rows),
        raw=window.raw[rows],
        denoised=window.denoised[rows],
        signal=window.signal[rows],
    )
