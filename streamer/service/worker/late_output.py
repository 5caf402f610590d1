"""Turning the outcome of a backfill job into a device's messages."""

from streamer.protocol.events import Alert, encode_event, to_json
from streamer.service.backfill.jobs import LateSignalJob, Outcome, SymptomJob
from streamer.service.messages import Outbound
from streamer.service.worker.device import DeviceProcessor
from streamer.service.worker.other_alerts import is_dealt_with, of_earlier_stay
from streamer.service.worker.stays import is_erased
from streamer.service.worker.work import AlertEvidence, Count, Refusal, WorkResult

NOT_ANALYSED = Refusal("internal", "some late signal is stored, but could not be analysed")


def apply_outcome(
    device: DeviceProcessor, outcome: Outcome, now: float, result: WorkResult
) -> None:
    archive, job = device.archive, outcome.job
    assert archive
    if is_erased(device.stays, job.stay):
        return
    if isinstance(job, LateSignalJob) and job.stay != device.stay and not job.must_clear:
        return  # the patient has left while it ran, so it is done again and leaves nothing open
    archive.planner.apply(outcome, now)
    if outcome.saved_monitor and not archive.state.is_full:
        archive.buffer.add_file(outcome.saved_monitor)
    if outcome.has_failed:
        result.refusals.append(NOT_ANALYSED)
    if isinstance(job, SymptomJob) and outcome.strips:
        result.evidence.append(AlertEvidence(job.alert.id, True, outcome.strips))
        refresh = to_json({"id": job.alert.id})
        result.refreshes.append(Outbound(result.device, "refreshes", refresh, stay=job.stay))
        if all(each.id != job.alert.id for each in device.open_alerts):
            result.cleared_alert_ids.append(job.alert.id)
    _add_results(device, outcome, now, result)
    for alert, packed in outcome.alerts:
        for change in _take_alert(device, alert, job.stay, now):
            text = to_json(change.to_dict())
            result.messages.append(Outbound(result.device, "alerts", text, stay=job.stay))
            if change.state == "cleared":
                result.cleared_alert_ids.append(change.id)
                continue
            result.counts.append(Count("alerts", change.kind))
            if packed:
                result.evidence.append(AlertEvidence(change.id, True, packed))


def _add_results(device: DeviceProcessor, outcome: Outcome, now: float, result: WorkResult) -> None:
    assert device.archive
    stay = outcome.job.stay
    if stay == device.stay:
        device.display.fill_in(outcome.results, outcome.tally)
    for window in outcome.results:
        text = encode_event(window).decode()
        device.archive.archiver.add_result(stay, window, text, now)
        if stay != device.stay:
            text = to_json(window.to_dict() | {"earlier_stay": stay})
        result.messages.append(Outbound(result.device, "late_results", text, stay=stay))
        result.counts.append(Count("late_windows", "ok" if window.quality.ok else "poor"))


def _take_alert(device: DeviceProcessor, alert: Alert, stay: int, now: float) -> list[Alert]:
    if stay == device.stay:
        changes = device.other_alerts.add_retrospective(alert, now)
        for change in changes:
            device.display.timeline.add(change)
        return changes
    # The ward's row is the next patient's, if there is one.
    wards = {each.ward for each in device.stays if each.number in (stay, device.stay)}
    is_own_row = device.is_vacant and len(wards) == 1
    if alert.state == "cleared" and is_own_row and not is_dealt_with(alert):
        device.other_alerts.add_unseen(alert, now)
    return [of_earlier_stay(alert, stay)]
