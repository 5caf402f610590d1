"""Why a window has its score, or none, in sentences."""

from streamer.monitor.detectors.poor_signal import ADVICE
from streamer.monitor.scoring import MAX_SCORED_RATE_BPM
from streamer.protocol.events import Result
from streamer.protocol.findings import in_words
from streamer.views.encoding import View

_REASONS = ADVICE | {
    "no_beats": "beats have stopped, and the electrodes appear connected; check the patient now",
    "paced": "the rhythm is paced, so ischemia cannot be judged; the rhythm is still watched",
    "ventricular_rhythm": "the rhythm is ventricular, so ischemia cannot be judged; check the "
    "patient",
    "no_model": "no model fits the usable leads; the rate and the ST level are still measured",
    "rate_too_high": f"the rate is above {MAX_SCORED_RATE_BPM:.0f} bpm, and the models learned "
    "from resting patients",
    "model_failed": "the model gave no number",
}
_WARNINGS = {
    "highpass_may_distort_st": "The device's own high-pass filter may distort the ST segment.",
    "abnormal_baseline": "The baseline itself has an abnormal ST level, so no change does not mean "
    "a normal ECG. Review the ECG, and reset the baseline once it is normal.",
}


def explain(result: Result, threshold: float | None, target: str | None) -> View:
    """Return a `summary`, the `findings` behind a positive score, and `notes`."""
    quality = result.quality
    notes = [_WARNINGS[warning] for warning in quality.warnings if warning in _WARNINGS]
    if quality.bad_leads:
        notes.append(f"Left out as unusable: {', '.join(quality.bad_leads)}.")
    if result.score is None:
        summary = " ".join(f"Not scored: {_REASONS[reason]}." for reason in quality.reasons)
    else:
        side, verb = ("reaches", "resembles") if result.positive else ("is under", "is not like")
        summary = (
            f"The score of {result.score:.2f} {side} the threshold of {threshold:.2f}: "
            f"to the model {result.model}, this ECG {verb} {target}."
        )
        notes.append(
            "Other abnormal ECGs score high too. The score is no diagnosis."
            if result.positive
            else "A low score rules nothing out."
        )
    findings = [{"text": in_words([each]), "share": each.share} for each in result.explanation]
    return {"summary": summary, "findings": findings, "notes": notes}
