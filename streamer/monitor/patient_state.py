"""Everything that a monitor has learned about one patient, and forgets at discharge."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from msgspec import field

from streamer.dsp.window_analysis import WindowAnalyser, WindowAnalyserState
from streamer.inference.explanation import Explainer, ExplainerState
from streamer.monitor.baseline.reference import Reference
from streamer.monitor.configuration import Configuration
from streamer.monitor.detectors.registry import DETECTORS
from streamer.monitor.detectors.st_episode import StEpisode
from streamer.monitor.hrv.reporting import HrvReporter, HrvReporterState
from streamer.monitor.paper_scores import PaperScorer, PaperScorerState
from streamer.monitor.rhythm.analyser import RhythmAnalyser, RhythmState
from streamer.protocol.control import Limits, Profile
from streamer.state import Document, State, from_document, upgrades

_IN_USE_S = 300.0  # after this much of a heartbeat, a discharged device has a wearer again


class SavedPatientState(State, tag="patient/3", kw_only=True):
    """`detectors` holds each detector's own state, by the name of its kind.

    `patient` and the fields of `profile` are stored as they were given, whatever their types.
    """

    patient: Any
    profile: dict[str, Any]
    analyser: WindowAnalyserState
    rhythm: RhythmState | None
    explainer: ExplainerState
    hrv: HrvReporterState
    detectors: dict[str, Any]
    paper_scorer: PaperScorerState = field(default_factory=PaperScorerState)
    since_discharge_s: float | None = None
    limits: Limits = field(default_factory=Limits)


@upgrades("patient/1")
def _add_rhythm(old: Document) -> Document:
    return old | {"tag": "patient/2", "rhythm": None}


@upgrades("patient/2")
def _add_limits(old: Document) -> Document:
    return old | {"tag": "patient/3"}


class PatientState:
    """The profile, the detectors and the other components that belong to one patient.

    `patient` is the last name that a profile gave. A later profile without a name leaves it.
    From a discharge until the next name, `since_discharge_s` adds up the windows with a heart rate.
    """

    def __init__(self, device: str, configuration: Configuration) -> None:
        self.patient: str | None = None
        self.since_discharge_s: float | None = None
        self.profile = Profile()
        self.limits = Limits()
        self.analyser = WindowAnalyser()
        self.rhythm = RhythmAnalyser(configuration.rhythm_models, self.analyser)
        self.explainer = Explainer()
        self.paper_scorer = PaperScorer(configuration.paper_models)
        self.hrv = HrvReporter(device)
        self.detectors = [detector_type(configuration) for detector_type in DETECTORS]
        self._configuration = configuration

    @property
    def is_in_use(self) -> bool:
        """False after a discharge, until someone is named or has evidently put the device on."""
        return self.since_discharge_s is None or self.since_discharge_s >= _IN_USE_S

    @property
    def references(self) -> Sequence[Reference]:
        """The reference beats of the patient's baseline."""
        return next(each for each in self.detectors if isinstance(each, StEpisode)).references

    @property
    def baseline_kinds(self) -> list[str]:
        """The kinds of alert that compare the patient with their baseline."""
        return [detector.kind.name for detector in self.detectors if detector.uses_baseline]

    def assume_discharged(self, is_in_use: bool) -> None:
        self.since_discharge_s = _IN_USE_S * is_in_use

    def reset_baseline(self) -> None:
        self.detectors = [
            type(detector)(self._configuration) if detector.uses_baseline else detector
            for detector in self.detectors
        ]

    def snapshot(self) -> SavedPatientState:
        return SavedPatientState(
            patient=self.patient,
            since_discharge_s=self.since_discharge_s,
            profile=asdict(self.profile),
            limits=self.limits,
            analyser=self.analyser.snapshot(),
            rhythm=self.rhythm.snapshot(),
            explainer=self.explainer.snapshot(),
            paper_scorer=self.paper_scorer.snapshot(),
            hrv=self.hrv.snapshot(),
            detectors={detector.kind.name: detector.snapshot() for detector in self.detectors},
        )

    def restore(self, state: SavedPatientState) -> None:
        """Carry on from a decoded snapshot. A detector that it does not mention starts afresh."""
        self.patient, self.profile = state.patient, Profile(**state.profile)
        self.since_discharge_s, self.limits = state.since_discharge_s, state.limits
        self.analyser.restore(state.analyser)
        self.rhythm.restore(state.rhythm or RhythmState())
        self.explainer.restore(state.explainer)
        self.paper_scorer.restore(state.paper_scorer)
        self.hrv.restore(state.hrv)
        for detector in self.detectors:
            if (document := state.detectors.get(detector.kind.name)) is not None:
                detector.restore(from_document(document, detector.state_type))
