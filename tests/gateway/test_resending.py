"""A gateway that sends lost live frames again, and a monitor that waits for them."""

import numpy as np
import pytest

from ecg_gateway.framing import FRAME_S, Sensor, Session, as_backfill
from ecg_gateway.resending import Resender
from streamer import Monitor, ProtocolError, Result, decode_frame
from tests.support import only, simulated

FS, WAIT_S = 200, 10.0


def spooled(seconds):
    signal = np.rint(only(simulated(seconds, FS), "II"))
    session = Session(Sensor(FS, ("II",), 1.0, None), start_us=10**15, name="s")
    blocks = np.split(signal, round(seconds / FRAME_S))
    frames = [frame for block in blocks for frame in session.cut(block, (), None)]
    return [frame._replace(id=number) for number, frame in enumerate(frames, 1)]


def send(frames, lost_s=(0, 0), has_receipts=True):
    """Send in simulated real time, and return each event with the second at which it came."""
    resender, monitor, events = Resender(WAIT_S), Monitor("bed"), []
    for frame in frames:
        now = frame.end_index / FS
        sent = [([frame], resender.add(frame, now)), *as_backfill(resender.take_lost(now))]
        for group, payload in () if lost_s[0] <= now < lost_s[1] else sent:
            try:
                events += [(now, event) for event in monitor.push(decode_frame(payload))]
            except ProtocolError as error:
                assert error.code == "late"
            resender.on_receipt([each.id for each in group if has_receipts], now)
        if now % 7 == 0:
            monitor = Monitor.restore(monitor.save())
    return events


@pytest.mark.parametrize("has_receipts", [True, False])
@pytest.mark.parametrize("lost_s", [(21, 21.25), (21, 28), (19, 33), (15, 48)])
def test_frames_that_are_lost_for_a_while_change_no_event(lost_s, has_receipts):
    frames = spooled(70)
    undisturbed, disturbed = send(frames), send(frames, lost_s, has_receipts)
    assert [event for _, event in disturbed] == [event for _, event in undisturbed]
    assert len(undisturbed) >= 12
    caught_up_s = lost_s[1] + (2 * FRAME_S if has_receipts else WAIT_S)
    for (at_s, _), (due_s, _) in zip(disturbed, undisturbed, strict=True):
        assert at_s <= max(due_s, caught_up_s)


def test_after_a_minute_of_loss_the_live_signal_comes_first():
    results = [pair for pair in send(spooled(130), (20, 95)) if isinstance(pair[1], Result)]
    assert [at_s - result.end_s for at_s, result in results if result.end_s > 100] == [2] * 5


def test_a_frame_that_never_gets_a_receipt_is_sent_again_only_every_5_s():
    resender, resent_s = Resender(WAIT_S), []
    for frame in spooled(70):
        now = frame.end_index / FS
        resender.add(frame, now)
        resent_s += [now for _ in resender.take_lost(now)]
        resender.on_receipt({frame.id} - {1}, now)
    assert 5 <= np.diff(resent_s).min() <= np.diff(resent_s).max() < 6
    assert 55 < resent_s[-1] < 61


def test_samples_that_the_sensor_lost_are_not_promised():
    resender, frames = Resender(WAIT_S), spooled(1)
    promised = [decode_frame(resender.add(frames[n], 0)).resend_from for n in (0, 2, 3)]
    assert promised == [0, 100, 100]
    assert resender.take_lost(WAIT_S) == frames[2:]


@pytest.mark.parametrize(("outage_s", "is_promised"), [(20, True), (61, False)])
def test_the_promise_outlasts_only_a_short_break_of_the_connection(outage_s, is_promised):
    resender, (first, *unsent, newest) = Resender(WAIT_S), spooled(outage_s)
    resender.add(first, 0)
    resender.on_receipt([first.id], 0)
    resender.on_connection(unsent, outage_s)
    resend_from = decode_frame(resender.add(newest, outage_s)).resend_from
    assert resend_from == (0 if is_promised else newest.first_index)
    assert resender.take_lost(outage_s) == ([*unsent, newest] if is_promised else [])
