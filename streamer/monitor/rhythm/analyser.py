"""Analysing a window's beats and rhythm together. The rhythm comes first, and the signal's
quality is judged in the light of it."""

import numpy as np
from msgspec import field
from msgspec.structs import replace

from streamer.dsp.beats.clustering import Beats, cluster_beats
from streamer.dsp.beats.lost_signal import LEAST_COVERAGE, mark_lost_signal, uncut_peaks
from streamer.dsp.beats.qrs_band import halve
from streamer.dsp.holes import whole_intervals
from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.quality.beat_validity import are_regular_waves
from streamer.dsp.signal import Floats, Mask
from streamer.dsp.window_analysis import BeatSearch, WindowAnalyser, WindowAnalysis
from streamer.dsp.windows import Window
from streamer.features.rhythm.beats import (
    BEAT_FEATURES,
    are_plainly_normal,
    are_sure,
    choose_classes,
    measure_beats,
)
from streamer.features.rhythm.irregularity import measure_irregularity
from streamer.features.rhythm.scan import (
    ATRIAL_FIBRILLATION,
    BEAT_CLASSES,
    NOISE,
    SINUS,
    scan_input,
)
from streamer.features.rhythm.templates import Templates, TemplatesState, no_templates
from streamer.inference.rhythm import RhythmModels
from streamer.monitor.rhythm import events
from streamer.monitor.rhythm.events import RECENT_S, BeatSeries
from streamer.monitor.rhythm.lead_choice import choose_leads
from streamer.monitor.rhythm.naming import WindowRhythm, name_by_atria, name_by_ventricles
from streamer.monitor.rhythm.reconciling import reconcile
from streamer.monitor.rhythm.scan_clock import ScanClock, Span
from streamer.monitor.rhythm.standstill import is_standstill, without_hidden_beats
from streamer.state import State, Stateful

_MAY_BE_SINUS = -1.0  # log odds
# The beats are real if the scan is sure of this share of them, and not if it is of less than that.
_CLEAR_SHARE, _DOUBTFUL_SHARE = 0.85, 0.5
_MOST_NOISE = -1.0  # log odds; with more noise, that alone does not make them real
_NO_AF = -5.0  # below these log odds, the AF classifier is not asked
_AF_MEMORY_S = 15.0
_EDGE_S = 0.3  # the templates learn a beat once its T wave has arrived


class RhythmState(State, tag="rhythm/1", kw_only=True):
    """The last window ended at `end_s`. No beat has gone unseen since `watched_from_s`, which is
    None if some may have, unless in one of the `holes`.

    `scan_af` is a running mean of the scan's log odds of atrial fibrillation. `was_clear` if the
    scan was sure of the last window's beats.
    """

    templates: TemplatesState = field(default_factory=no_templates)
    beats: BeatSeries = field(default_factory=BeatSeries.empty)
    watched_from_s: float | None = None
    end_s: float = 0.0
    fibrillation: Span | None = None
    scan_af: float | None = None
    was_clear: bool = False
    has_shown_beats: bool = False
    holes: list[tuple[float, float]] = []


class RhythmAnalyser(Stateful[RhythmState]):
    """Analyses one patient's windows in order. It remembers their beat shapes and recent beats."""

    def __init__(self, models: RhythmModels, leads: WindowAnalyser) -> None:
        self._models = models
        self._leads = leads
        self._state = RhythmState()

    def analyse(self, window: Window, follows: bool) -> tuple[WindowAnalysis, WindowRhythm]:
        """`follows` tells whether the last window that was analysed is of the same session."""
        state = self._state
        if not (follows and window.start_s <= state.end_s):
            state.beats, state.fibrillation, state.scan_af = BeatSeries.empty(), None, None
            state.watched_from_s, state.end_s, state.was_clear = None, window.start_s, False
            state.holes = []
        if state.holes or window.holes:
            kept = (hole for hole in state.holes if hole[1] > window.end_s - RECENT_S)
            state.holes = sorted({*kept, *window.holes})

        # 1. Find the beats, with the detector and the scan network.
        search = self._leads.search(window)
        rows = choose_leads(window, search, state.templates.leads, state.was_clear)
        signal, halved = search.window.signal, search.detection.halved
        if search.window is not window:
            halved = halve(window.signal.take(rows, 0))
        elif len(rows) < len(halved):
            halved = halved.take(rows, 0)
        scan = self._models.scan(scan_input(halved))
        clock = ScanClock(scan, window, state.holes)
        peaks = reconcile(search.detection.peaks, scan.qrs, scan.tracks, signal.shape[1])
        beats = mark_lost_signal(window, cluster_beats(signal, uncut_peaks(window, peaks)))

        # 2. Give each its class.
        templates = Templates(state.templates)
        templates.use_leads(tuple([window.leads[row] for row in rows]))
        features, labels = self._classify(window, halved, beats, clock, templates)
        inside = window.beats_inside(beats.r)
        is_sure = are_sure(features)[inside]

        # 3. Find fibrillation, runs and pauses, whatever the signal's quality.
        found = BeatSeries(window.seconds(beats.r[inside]), labels[inside], is_sure)
        recent = state.beats.followed_by(found, window.start_s)
        fibrillations = events.find_fibrillation(clock, window.start_s, state.fibrillation)
        state.fibrillation = fibrillations[-1] if fibrillations else None
        tachycardias = events.find_tachycardias(clock, recent, window.start_s)
        pauses, is_complete = self._find_pauses(search, clock, recent, fibrillations + tachycardias)

        # 4. Judge the signal, by the normal beats alone.
        are_real = _are_real(is_sure, clock) if is_complete else False
        analysis = self._leads.judge(search, beats, found.times_s, labels, are_real)
        if analysis.labels != found.labels or not analysis.has_rate:
            found = BeatSeries(analysis.r_s, analysis.labels, is_sure & analysis.has_rate)
            recent = state.beats.followed_by(found, window.start_s)
        state.beats = recent

        # 5. Name the rhythm.
        rhythm = WindowRhythm(
            recent=state.beats,
            holes=state.holes,
            fibrillations=fibrillations,
            tachycardias=tachycardias,
            pauses=pauses,
            beat_features=features[inside],
        )
        analysis, rhythm = self._name(window, clock, analysis, rhythm, is_sure)
        if not (analysis.has_rate or (pauses and pauses[-1].is_open)):
            state.watched_from_s = None
        state.end_s, state.was_clear = window.end_s, are_real is True
        state.has_shown_beats |= bool(analysis.has_rate or fibrillations or tachycardias or pauses)
        return analysis, rhythm

    def _classify(
        self, window: Window, halved: Floats, beats: Beats, clock: ScanClock, templates: Templates
    ) -> tuple[Floats, str]:
        if not len(beats.r):
            return np.zeros((0, len(BEAT_FEATURES)), np.float32), ""
        last_s = self._state.end_s
        new = window.span(last_s - _EDGE_S, window.end_s - _EDGE_S)
        features = measure_beats(halved, beats, clock.scan, templates, new, window.end_s - last_s)
        if are_plainly_normal(features):
            return features, "N" * len(features)
        classes = choose_classes(features, as_signal(self._models.classify_beats(features)))
        return features, "".join([BEAT_CLASSES[each] for each in classes.tolist()])

    def _find_pauses(
        self, search: BeatSearch, clock: ScanClock, beats: BeatSeries, ventricular: list[Span]
    ) -> tuple[list[Span], bool]:
        """Return the pauses, and whether every long time without a beat is one."""
        state, window = self._state, search.window
        if state.watched_from_s is None:
            state.watched_from_s = window.start_s
        gaps = events.find_gaps(beats, ventricular, state.watched_from_s, window)
        if gaps and state.holes:
            known_s = np.diff(beats.times_s)[whole_intervals(state.holes, beats.times_s)]
            usual_s = float(np.median(known_s)) if len(known_s) else None
            parts = (without_hidden_beats(gap, state.holes, usual_s) for gap in gaps)
            gaps = [part for part in parts if part and part.stop_s > window.start_s]
        # A lead that has never shown a heart may not be on a patient. P waves alone do show one.
        has_heart = state.has_shown_beats or self._leads.has_seen_beats
        if gaps and not (has_heart or are_regular_waves(search.detection)):
            return [], False
        pauses = [gap for gap in gaps if is_standstill(gap, clock, search, self._leads)]
        return pauses, len(pauses) == len(gaps)

    def _name(
        self,
        window: Window,
        clock: ScanClock,
        analysis: WindowAnalysis,
        rhythm: WindowRhythm,
        is_sure: Mask,
    ) -> tuple[WindowAnalysis, WindowRhythm]:
        analysis, name = name_by_ventricles(analysis, rhythm)
        if name:
            if analysis.reasons[1:] and window.coverage >= LEAST_COVERAGE:
                # It is the rhythm that leaves nothing to measure, and not the holes.
                reasons = tuple(each for each in analysis.reasons if each != "gap")
                analysis = replace(analysis, reasons=reasons)
            return analysis, replace(rhythm, name=name)
        if not analysis.has_rate:  # the doubtful peaks of such a window have no known class
            known = zip(analysis.labels, is_sure.tolist(), strict=True)
            labels = "".join([label if is_known else "Q" for label, is_known in known])
            return replace(analysis, labels=labels), rhythm
        features = self._measure_af(window, clock, rhythm)
        may_be_sinus = clock.means[SINUS] > _MAY_BE_SINUS
        is_af = features is not None and self._models.rate_af(features) > 0
        analysis, name = name_by_atria(analysis, rhythm, is_af, may_be_sinus)
        return analysis, replace(rhythm, name=name, af_features=features)

    def _measure_af(self, window: Window, clock: ScanClock, rhythm: WindowRhythm) -> Floats | None:
        """Return the AF classifier's features, unless the scan leaves it nothing to decide."""
        state, beats = self._state, rhythm.recent
        scan_af, recent = clock.means[ATRIAL_FIBRILLATION], state.scan_af
        share = min(1.0, (window.end_s - state.end_s) / _AF_MEMORY_S)
        state.scan_af = scan_af if recent is None else recent + share * (scan_af - recent)
        if scan_af < _NO_AF:
            return None
        times_s, is_usable = beats.times_s, beats.is_sure & ~beats.has_label("V")
        if state.holes:  # an unusable beat stands in for those that an interval may hide
            after = np.flatnonzero(~whole_intervals(state.holes, times_s)) + 1
            times_s = np.insert(times_s, after, times_s[after])
            is_usable = np.insert(is_usable, after, False)
        return measure_irregularity(
            scan_af, recent, rhythm.beat_features, times_s, is_usable, window.start_s
        )


def _are_real(is_sure: Mask, clock: ScanClock) -> bool | None:
    """Return the scan's verdict on a window's beats, or None if it has none."""
    share = is_sure.tolist().count(True) / max(1, len(is_sure))
    if share < _DOUBTFUL_SHARE:
        return False
    is_clear = share >= _CLEAR_SHARE and clock.means[NOISE] < _MOST_NOISE
    return True if is_clear else None
