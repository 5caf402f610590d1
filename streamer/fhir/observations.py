"""Measurements as `Observation`s. All are `preliminary`, because no person has checked them."""

from collections.abc import Mapping
from typing import Any

from streamer.fhir import codes
from streamer.fhir.datatypes import Json, concept, instant, period, quantity, reference
from streamer.fhir.wearer import Wearer, device_resource, patient_resource
from streamer.protocol.events import parse_time
from streamer.reports.words import DISCLAIMER, code_words

UNDATED = "The signal has no date, so times are by the clock of the service that analysed it."

_ST_METHOD = "Mean of 60 to 100 ms after the J point, above the PR segment, in the median beat"
_HRV_METHOD = "All beats of 5 minutes, ectopic beats included"
_HRV_UNITS = {"ms": "ms", "ms2": "ms2"}  # by the last word of a parameter's name


def observation(id_: str, code: Json, wearer: Wearer, *notes: str) -> Json:
    """Return what all observations share. Notes are Markdown, so they must hold no user's text."""
    return {
        "resourceType": "Observation",
        "id": id_,
        "status": "preliminary",
        "category": [codes.VITAL_SIGNS if code is codes.HEART_RATE else codes.PROCEDURE],
        "code": code,
        "subject": reference(patient_resource(wearer)),
        "device": reference(device_resource(wearer)),
        "note": [{"text": " ".join([*notes, DISCLAIMER])}],
    }


def measurements_of(message: Mapping[str, Any]) -> Json:
    """Return as much of a `result` or `hrv` message as `periodic_observations` needs. That leaves
    out whatever could not be judged."""
    place = {key: message[key] for key in ("type", "session", "start_s", "end_s", "time")}
    if message["type"] == "hrv":
        measured = {"parameters": message["parameters"]}
    else:
        quality, rhythm = message["quality"], message.get("rhythm")
        measured = {
            "heart_rate_bpm": message["heart_rate_bpm"] if quality["ok"] or rhythm else None,
            "rhythm": rhythm,
            "st_uv": message["st_uv"] if quality["ok"] else None,
            "is_st_filtered": "highpass_may_distort_st" in quality["warnings"],
        }
    return place | {key: value for key, value in measured.items() if value}


def periodic_observations(measurements: Json, recorded_at: float, wearer: Wearer) -> list[Json]:
    """Take what `measurements_of` returns. `recorded_at` dates a signal that has no date."""
    time, length_s = measurements["time"], measurements["end_s"] - measurements["start_s"]
    end_unix_s = parse_time(time) if time else recorded_at
    # A window is dated by its end: R4's profile of a heart rate fails on a period (vs-1).
    when: Json = {"effectiveDateTime": instant(end_unix_s)}
    if measurements["type"] == "hrv":
        when = {"effectivePeriod": period(end_unix_s - length_s, end_unix_s)}

    def measured(name: str, code: Json, *notes: str) -> Json:
        id_ = wearer.id_of(name, measurements["session"], float(measurements["end_s"]))
        return observation(id_, code, wearer, *notes, *([] if time else [UNDATED])) | when

    found = []
    if rate_bpm := measurements.get("heart_rate_bpm"):
        value: Json = {"valueQuantity": quantity(rate_bpm, "/min")}
        found.append(measured("heart_rate", codes.HEART_RATE) | value)
    if rhythm := measurements.get("rhythm"):
        value = {"valueCodeableConcept": concept(code_words(rhythm), *codes.rhythm_codings(rhythm))}
        found.append(measured("rhythm", codes.RHYTHM) | value)
    if levels := _st_levels(measurements.get("st_uv", {})):
        notes = ["The device's filter may distort it."] * ("is_st_filtered" in measurements)
        value = {"method": {"text": _ST_METHOD}, "component": levels}
        found.append(measured("st", concept("ST level", codes.ST_AMPLITUDE), *notes) | value)
    if parameters := measurements.get("parameters"):
        found.append(measured("hrv", codes.RR_DEVIATION) | _variability(parameters))
    return found


def _st_levels(st_uv: Mapping[str, float | None]) -> list[Json]:
    return [
        {"code": codes.in_lead(codes.ST_AMPLITUDE, lead), "valueQuantity": quantity(level_uv, "uV")}
        for lead, level_uv in st_uv.items()
        if level_uv is not None
    ]


def _variability(parameters: Mapping[str, Any]) -> Json:
    return {
        "valueQuantity": quantity(parameters["sdrr_ms"], "ms"),
        "method": {"text": _HRV_METHOD},
        "component": [
            {
                "code": concept(name, codes.own("hrv", name)),
                "valueQuantity": quantity(value, _HRV_UNITS.get(name.rpartition("_")[2], "1")),
            }
            for name, value in parameters.items()
            if value is not None and name != "sdrr_ms"
        ],
    }
