"""A ward row is made from a part of the status."""

import json

import pytest

from streamer.protocol.events import to_json
from streamer.service.summary import DeviceSummary
from streamer.web.ward_rows import make_row


@pytest.mark.parametrize(("patient", "lead"), [("Åse", "V₂"), ("\ud83d", "V2"), ("Ann", "\udc00")])
def test_any_text_gets_through_and_the_largest_change_is_shown(patient, lead):
    shown = {"time": None, "end_s": 10.0, "heart_rate_bpm": 61.5, "score": 0.25, "positive": False}
    shown["quality"] = {"ok": True, "reasons": [], "bad_leads": [lead]}
    latest = shown | {"st_change_uv": {"I": 40.0, lead: -90.0, "II": None}, "beats": {"r_s": [1]}}
    status = to_json({"online": True, "latest": latest, "alerts": [], "lag_s": 2})
    summary = DeviceSummary(device="bed", status=status, patient=patient, result_at=5.0)
    row = json.loads(make_row(summary).encode())
    assert (row["patient"], row["online"], row["lag_s"], row["paused"]) == (patient, True, 2, [])
    more = {"rhythm": None, "coverage": None, "arrived": 5, "st_lead": lead, "st_change_uv": -90}
    assert row["latest"] == shown | more
