"""The clinical steps for one window, from its beats to the detectors' reports."""

from streamer.dsp.timing import StageTimer
from streamer.dsp.windows import Window
from streamer.monitor.configuration import Configuration
from streamer.monitor.hrv.segments import Segment
from streamer.monitor.observation import Observation
from streamer.monitor.patient_state import PatientState
from streamer.monitor.reports import Report
from streamer.monitor.scoring import score_window
from streamer.monitor.session import Session


def analyse_window(
    window: Window,
    session: Session,
    patient: PatientState,
    configuration: Configuration,
    timer: StageTimer,
) -> tuple[Observation, list[Report], list[Segment]]:
    """Return what the window shows, the report of each of the patient's detectors, and the
    segments for heart-rate variability that it completes."""
    models, every_feature = configuration.window_models, configuration.settings.features

    # 1. Find the beats and the rhythm, and judge the signal's quality.
    with timer("beats"):
        analysis, rhythm = patient.rhythm.analyse(window, session.has_had_window)

    # 2. If the signal is good, compute its features and score it.
    scored = None
    if shape := analysis.morphology:
        scored = score_window(
            shape, analysis.faults, models, patient.explainer, every_feature, timer
        )

    # 3. Show the window to each detector, and collect its beats for heart-rate variability.
    observation = session.observe(window, analysis, rhythm, patient.profile, scored, patient.limits)
    observation.measurements.paper_scores = patient.paper_scorer.score(observation, timer)
    with timer("change"):
        reports = [each.observe(observation) for each in patient.detectors]
        segments = session.segments.add(observation)
    return observation, reports, segments
