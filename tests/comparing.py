"""Comparing messages: with a monitor's, which has no clock, and with the first release's."""

from streamer.protocol.events import to_json


def without_lag(message):
    """A test that stops sending while a service restarts makes the rest of its signal old."""
    if "lag_s" not in message.get("evidence", ()):
        return message
    evidence = {key: value for key, value in message["evidence"].items() if key != "lag_s"}
    text = message["message"].partition(" This signal arrived late")[0]
    return message | {"message": text, "evidence": evidence}


def is_released(message):
    if "beats" in message:
        return "rhythm" not in message
    return message["kind"] == "st_episode" and "territory" not in message["evidence"]


def as_released(message):
    """Return a result or an alert as text, without the keys that the first release lacks."""
    later = {"rhythm", "pauses_s", "paper_scores", "label", "coverage"}
    later |= {"pooled_uv", "territory", "likely_cause", "repeats"}

    def kept(value):
        is_map = isinstance(value, dict)
        return {k: kept(v) for k, v in value.items() if k not in later} if is_map else value

    return to_json(kept(without_lag(message)))
