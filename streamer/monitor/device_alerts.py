"""The findings that come from the device or the service, and not from a window."""

from collections.abc import Iterable

from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.events import Alert

_LOW_PC, _CHARGED_PC = 15.0, 20.0

DATA_IS_BACK = Recovery("Data is arriving again.", ended_s_ago=0.0)


def describe_silence(silent_s: float) -> Finding:
    message = (
        f"No ECG has arrived for {silent_s:.0f} s, so the patient is not monitored. "
        "Check the device, its battery and its connection."
    )
    return Finding(0.0, message, {"silent_s": round(silent_s)})


def describe_failure() -> Finding:
    message = "The analysis failed, so the patient is not monitored until it has new signal."
    return Finding(0.0, message, {"reasons": ["analysis_failed"], "bad_leads": []})


def describe_lost_state(open_alerts: Iterable[Alert]) -> Finding:
    message = (
        "This patient's saved state could not be read. Monitoring goes on, but the baseline is "
        "learned anew, so an ST change that is already there will be missed. Review the ECG, "
        "and reset the baseline once it is normal."
    )
    return Finding(0.0, message, {"open_alerts": [alert.id for alert in open_alerts]})


def judge_battery(battery_pc: float) -> Report:
    if battery_pc < _LOW_PC:
        message = f"The device's battery is at {int(battery_pc)}%. Charge or replace it."
        return Finding(0.0, message, {"battery_pc": battery_pc}, (battery_pc,), worse="lower")
    if battery_pc >= _CHARGED_PC:
        return Recovery(f"The battery is at {int(battery_pc)}%.", ended_s_ago=0.0)
    return None
