"""A device's row on the ward, made from its summary."""

import json
from typing import Any, TypedDict

import msgspec

from streamer.protocol.control import Limits
from streamer.protocol.events import to_json
from streamer.service.summary import DeviceSummary


class _Result(TypedDict, total=False):
    time: Any
    end_s: Any
    heart_rate_bpm: Any
    quality: Any
    score: Any
    positive: Any
    rhythm: Any
    coverage: Any
    st_change_uv: Any


class _Status(TypedDict, total=False):
    """What a row needs of a status. Decoding the rest too would take most of a row's time."""

    online: Any
    lag_s: Any
    battery_pc: Any
    limits: Any
    paused: Any
    muted: Any
    latest: _Result | None
    alerts: Any


_decode_status = msgspec.json.Decoder(_Status).decode
_NO_LIMITS = vars(Limits())


def make_row(summary: DeviceSummary) -> str:
    """Return the row as JSON."""
    try:
        return msgspec.json.encode(_row(summary, _decode_status(summary.status or "{}"))).decode()
    except (msgspec.DecodeError, UnicodeError):  # msgspec refuses half of a surrogate pair
        return to_json(_row(summary, json.loads(summary.status or "{}")))


def _row(summary: DeviceSummary, status: _Status) -> dict[str, Any]:
    latest = status.get("latest")
    return {
        "device": summary.device,
        "patient": summary.patient,
        "stay": summary.stay,
        "ward": summary.ward,
        "online": status.get("online", False),
        "lag_s": status.get("lag_s"),
        "battery_pc": status.get("battery_pc"),
        "limits": status.get("limits") or _NO_LIMITS,
        "paused_until": summary.paused_until,
        "paused": status.get("paused", []),
        "muted": status.get("muted", []),
        "latest": latest and _shorten(latest, summary.result_at or summary.last_message_at),
        "alerts": status.get("alerts", []),
        "unseen": summary.unseen,
    }


def _shorten(result: _Result, arrived: float) -> dict[str, Any]:
    changes = result["st_change_uv"]
    lead = max(changes, key=lambda name: abs(changes[name] or 0), default=None)
    return {
        "time": result["time"],
        "end_s": result["end_s"],
        "heart_rate_bpm": result["heart_rate_bpm"],
        "quality": result["quality"],
        "score": result["score"],
        "positive": result["positive"],
        "rhythm": result.get("rhythm"),  # a result that an earlier version stored has none
        "coverage": result.get("coverage"),
        "arrived": round(arrived, 3),
        "st_lead": lead,
        "st_change_uv": changes.get(lead),
    }
