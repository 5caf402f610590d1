"""Converting display format 1 into version 1 of each tagged state.

As in the monitor's migrations, the keys and the tags here never change.
"""

from typing import Any

from streamer.monitor.state.attribute_dump import read_dump
from streamer.monitor.state.migrations import convert_median_beat, take
from streamer.state import Document

_STRIP = "clock_s", "session", "start_s", "time", "leads", "counts", "beats", "quality"
_TREND = "span_s", "_step_s", "_leads", "_count", "_times_s", "_steps_s", "_values", "_ranges"
_TIMELINE = "clock_s", "_origin_unix_s", "_sessions", "_hrv", "_hrv_summary", "_hrv_series"


def convert_display_format_1(stored: dict[str, Any]) -> Document:
    strips = read_dump(stored["strips"], {})
    old = read_dump(stored["album"], {str(position): position for position in range(len(strips))})
    window, onsets, timeline = old["scene"], old["onsets"], old["timeline"]
    pending = [take("onset/1", each, "age_s", "before", "strip") for each in onsets["_pending"]]
    episodes = [{"tag": "episode/1", **each} for each in timeline["_episodes"]]
    return {
        "tag": "display/1",
        "strips": [take("strip/1", each, *_STRIP, "heart_rate_bpm") for each in strips],
        "latest_strip": window and window["strip"],
        "window": window and _window(window),
        "onsets": take("onsets/1", onsets, "_recent") | {"pending": pending},
        "baselines": [
            take("baseline_beat/1", each, "clock_s", "leads", "signal")
            for each in old["_baselines"]
        ],
        "trend": take("trend/1", old["trend"], *_TREND),
        "timeline": take("timeline/1", timeline, *_TIMELINE) | {"episodes": episodes},
    }


def _window(old: dict[str, Any]) -> Document:
    kept = "result", "threshold", "target", "leads", "loop", "source"
    beat = old["beat"] and convert_median_beat(old["beat"])
    return take("window_snapshot/1", old, *kept) | {"beat": beat}
