"""The registry of alert kinds. The monitor, the metrics, the sinks and the dashboard all read it.

It lives here, and not beside the detectors, so that a gateway or the service's main process can
list the kinds without loading the analysis.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

Severity = Literal["urgent", "warning", "technical"]


@dataclass(frozen=True)
class AlertKind:
    """`name` is the `kind` in messages and metrics. `label` is what people read.

    `severity` is the highest that an alert of this kind can have.
    """

    name: str
    severity: Severity
    label: str


_kinds: dict[str, AlertKind] = {}

ALERT_KINDS: Mapping[str, AlertKind] = MappingProxyType(_kinds)
"""Every kind, by its name."""


def register_kind(name: str, severity: Severity, label: str) -> AlertKind:
    """Add a kind of alert to `ALERT_KINDS`, and return it."""
    if name in _kinds:
        raise ValueError(f"there is already a kind of alert named {name!r}")
    kind = _kinds[name] = AlertKind(name, severity, label)
    return kind


def severity_of(name: str) -> Severity | None:
    """Return a kind's severity, or None for an unknown kind, which stored state may hold."""
    return _kinds[name].severity if name in _kinds else None


ST_EPISODE = register_kind("st_episode", "urgent", "ST episode")
ST_ELEVATION = register_kind("st_elevation", "urgent", "ST elevation")
SERIAL_CHANGE = register_kind("serial_change", "warning", "Serial change")
ISCHEMIA_PATTERN = register_kind("ischemia_pattern", "warning", "Ischemia pattern")
NO_BEATS = register_kind("no_beats", "urgent", "No beats")
EXTREME_RATE = register_kind("extreme_rate", "urgent", "Extreme rate")
VENTRICULAR_FIBRILLATION = register_kind(
    "ventricular_fibrillation", "urgent", "Ventricular fibrillation"
)
VENTRICULAR_TACHYCARDIA = register_kind(
    "ventricular_tachycardia", "urgent", "Ventricular tachycardia"
)
VENTRICULAR_RHYTHM = register_kind("ventricular_rhythm", "warning", "Ventricular rhythm")
PAUSE = register_kind("pause", "warning", "Pause")
ATRIAL_FIBRILLATION = register_kind("atrial_fibrillation", "warning", "Atrial fibrillation")
SYMPTOM = register_kind("symptom", "warning", "Symptom")
POOR_SIGNAL = register_kind("poor_signal", "technical", "Poor signal")
DEVICE_SILENT = register_kind("device_silent", "technical", "Device silent")
GATEWAY_FAULT = register_kind("gateway_fault", "technical", "Gateway fault")
LOW_BATTERY = register_kind("low_battery", "technical", "Low battery")
MODEL_FAILED = register_kind("model_failed", "technical", "Model failed")
STATE_LOST = register_kind("state_lost", "technical", "Saved state lost")
