"""Building a device processor: for a new device, from a checkpoint, or after losing that."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from streamer.dsp.timing import StageTimer
from streamer.monitor.monitor import Monitor
from streamer.monitor.reports import SignalTime
from streamer.monitor.settings import Settings
from streamer.protocol.alert_kinds import SYMPTOM
from streamer.protocol.control import Command, Profile
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event, to_json
from streamer.service.summary import DeviceSummary
from streamer.service.worker.checkpoint import Checkpoint, DeviceState
from streamer.service.worker.device import DeviceProcessor
from streamer.service.worker.patients import LOST_PROFILE
from streamer.service.worker.stays import Stay
from streamer.service.worker.work import UNREADABLE, CheckpointDamage, WorkItem
from streamer.state import LaterFormatError
from streamer.views.recorder import ViewRecorder

# These failures say nothing against the checkpoint, so it must not be replaced because of them.
_NOT_DAMAGE = (LaterFormatError, MemoryError)


class Loaded(NamedTuple):
    """A device that is ready for entries. `events` tell the staff if its state was lost."""

    processor: DeviceProcessor
    damage: CheckpointDamage | None = None
    events: Sequence[Event] = ()


def load_device(item: WorkItem, settings: Settings, timer: StageTimer) -> Loaded:
    """Load a work item's device. Raises `LaterFormatError`, but no error for damage."""
    if item.checkpoint is None:
        monitor = Monitor(item.device, settings, timer=timer)
        recorder = ViewRecorder(monitor, timer=timer)
        return Loaded(DeviceProcessor(item.device, monitor, recorder, _new_state(item), timer))
    if item.checkpoint == UNREADABLE:
        cause = "it is missing, fails its checksum, or crashes the worker"
        return _start_afresh(item, settings, timer, cause)
    try:
        checkpoint = Checkpoint.decode(item.checkpoint)
        monitor = Monitor.restore(checkpoint.monitor, settings, timer=timer)
    except _NOT_DAMAGE:
        raise
    except Exception as error:
        return _start_afresh(item, settings, timer, _describe(error))
    try:
        recorder, damage = ViewRecorder(monitor, checkpoint.display, timer=timer), None
    except _NOT_DAMAGE:
        raise
    except Exception as error:
        recorder = ViewRecorder(monitor, timer=timer)
        damage = CheckpointDamage("display_state", _describe(error))
    state = checkpoint.device_state
    _recall_discharge(monitor, state)
    return Loaded(DeviceProcessor(item.device, monitor, recorder, state, timer), damage)


def _new_state(item: WorkItem) -> DeviceState:
    began_at = item.entries[0].at if item.entries else 0.0
    return DeviceState(stays=[Stay(number=0, began_at=began_at, profile=Profile())])


def _start_afresh(item: WorkItem, settings: Settings, timer: StageTimer, cause: str) -> Loaded:
    """Start a new monitor, and carry over the patient, the stay, limits and open alerts."""
    summary = item.summary or DeviceSummary(device=item.device)
    status = summary.parsed_status()
    latest = status["latest"]
    state = DeviceState(
        latest=latest and to_json(latest),
        is_online=summary.is_online,
        last_frame=summary.last_frame,
        stay=summary.stay,
        last_message_at=summary.last_message_at,
        result_at=summary.result_at,
        unseen=summary.unseen,
        profile_digest=LOST_PROFILE,
    )
    monitor = Monitor(item.device, settings, timer=timer)
    recorder = ViewRecorder(monitor, timer=timer)
    monitor.set_profile(Profile(patient=summary.patient))
    _recall_discharge(monitor, state)
    open_alerts = msgspec.convert(status["alerts"], list[Alert])
    others = state.other_alerts.open = [
        a for a in open_alerts if a.retrospective or a.kind == SYMPTOM.name
    ]
    open_alerts = [alert for alert in open_alerts if alert not in others]
    last_time = latest and SignalTime(latest["session"], latest["end_s"], latest["time"])
    events = monitor.report_state_lost(open_alerts, occurrence=item.done, last_time=last_time)
    with suppress(ProtocolError, TypeError):
        monitor.execute(Command("set_limits", limits=status.get("limits")))
    profile = monitor.profile
    state.stays = [
        Stay(
            number=state.stay,
            began_at=0.0,
            profile=profile,
            limits=monitor.limits,
            ward=summary.ward,
        )
    ]
    processor = DeviceProcessor(item.device, monitor, recorder, state, timer)
    return Loaded(processor, CheckpointDamage("checkpoint", cause), events)


def _recall_discharge(monitor: Monitor, state: DeviceState) -> None:
    """A new monitor, or one that version 0.1.0 saved, does not know that there was one."""
    if state.stay and monitor.patient is None and not monitor.is_discharged:
        monitor.assume_discharged(is_in_use=state.latest is not None)


def _describe(error: Exception) -> str:
    """The exception's own text could quote patient data, and this goes into the log."""
    return f"restoring it raises {type(error).__name__}"
