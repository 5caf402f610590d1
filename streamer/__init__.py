"""A streaming ECG monitor. The names in `__all__` are the whole public API."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamer.inference.cards import ModelError
    from streamer.monitor.monitor import Monitor
    from streamer.monitor.settings import Settings
    from streamer.protocol.control import Command, Profile
    from streamer.protocol.errors import ProtocolError
    from streamer.protocol.events import Alert, Event, Hrv, HrvSummary, Result
    from streamer.protocol.frames import Frame, decode_frame, encode_frame
    from streamer.records.opening import open_recording
    from streamer.records.recording import RecordError
    from streamer.research.analysis import Analysis, analyze
    from streamer.research.window import AnalyzedWindow
    from streamer.state import StateError

# onnxruntime reports its use to Microsoft, unless it finds this when it is first imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__all__ = [
    "Alert",
    "Analysis",
    "AnalyzedWindow",
    "Command",
    "Event",
    "Frame",
    "Hrv",
    "HrvSummary",
    "ModelError",
    "Monitor",
    "Profile",
    "ProtocolError",
    "RecordError",
    "Result",
    "Settings",
    "StateError",
    "analyze",
    "decode_frame",
    "encode_frame",
    "open_recording",
]

# Each name is imported on first use, so that a gateway or `--help` need not load the analysis.
_MODULES = {
    "inference.cards": ("ModelError",),
    "monitor.monitor": ("Monitor",),
    "monitor.settings": ("Settings",),
    "protocol.control": ("Command", "Profile"),
    "protocol.errors": ("ProtocolError",),
    "protocol.events": ("Alert", "Event", "Hrv", "HrvSummary", "Result"),
    "protocol.frames": ("Frame", "decode_frame", "encode_frame"),
    "records.opening": ("open_recording",),
    "records.recording": ("RecordError",),
    "research.analysis": ("Analysis", "analyze"),
    "research.window": ("AnalyzedWindow",),
    "state": ("StateError",),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
