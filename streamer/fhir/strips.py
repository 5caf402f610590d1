"""An alert's ECG strip as an `Observation`, with one `SampledData` for each lead."""

import numpy as np

from streamer.fhir import codes
from streamer.fhir.datatypes import Json, concept, period, quantity
from streamer.fhir.observations import UNDATED, observation
from streamer.fhir.wearer import Wearer
from streamer.protocol.events import parse_time
from streamer.reports.words import code_words
from streamer.views.encoding import MISSING, View

_TITLES = {
    "before": "ECG before the alert",
    "onset": "ECG at the alert's onset",
    "raised": "ECG after the alert's onset",
}
_FILTERS = "Resampled, with mains hum, noise and baseline wander removed"


def strip_observation(
    name: str, strip: View, alert_id: str, origin_unix_s: float | None, wearer: Wearer
) -> Json:
    """`origin_unix_s` is the estimated time of the session's second 0. It is used only if the
    signal has no date. Without either, the observation has no time."""
    leads, notes, when = strip["leads"], [], {}
    if strip["time"]:
        end_unix_s = parse_time(strip["time"])
        when = {"effectivePeriod": period(end_unix_s - _length_s(strip), end_unix_s)}
    elif origin_unix_s is not None:
        first_s = origin_unix_s + strip["start_s"]
        when, notes = {"effectivePeriod": period(first_s, first_s + _length_s(strip))}, [UNDATED]
    if not strip["quality"]["ok"]:
        notes.append(f"Not judged: {', '.join(map(code_words, strip['quality']['reasons']))}.")
    code = concept(_TITLES[name], codes.POTENTIAL, codes.own("strip", name))
    rows_uv = np.frombuffer(strip["samples"], "<i2").reshape(len(leads), -1).tolist()
    return {
        **observation(wearer.id_of("strip", alert_id, name), code, wearer, *notes),
        **when,
        "method": {"text": _FILTERS},
        "component": [
            {
                "code": codes.in_lead(codes.POTENTIAL, lead),
                "valueSampledData": _sampled_data(row_uv, strip["fs_hz"]),
            }
            for lead, row_uv in zip(leads, rows_uv, strict=True)
        ],
    }


def _length_s(strip: View) -> float:
    return strip["end_s"] - strip["start_s"]


def _sampled_data(samples_uv: list[int], fs_hz: float) -> Json:
    return {
        "origin": quantity(0, "uV"),
        "period": 1000 / fs_hz,
        "factor": 1,
        "dimensions": 1,
        "data": " ".join(["E" if sample == MISSING else str(sample) for sample in samples_uv]),
    }
