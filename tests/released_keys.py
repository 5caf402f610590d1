"""Comparing messages with those of the first release, which have fewer keys."""

from streamer.protocol.events import to_json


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

    return to_json(kept(message))
