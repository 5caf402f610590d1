"""An alert that gets worse, through the service and to the webhook."""

import time

from streamer import Monitor
from tests.brokers import wait_for
from tests.support import frames_of, only, push_all, simulated

VT = "ventricular_tachycardia"
SIGNAL = only(simulated(60, 250, rhythm=VT, rhythm_s=(21, 999)), "II")
FRAMES = frames_of(SIGNAL, 250, 250, ("ECG",), last=False)


def test_a_warning_is_superseded_across_a_crash_and_only_then_repeats(
    where, serve, connect, receiver, tmp_path
):
    options = "--state", tmp_path / "state", "--silent-after", 600, "--webhook-repeat", 1
    service = serve(*options, "--webhook", receiver.url, **where).wait_until_ready()
    peer = connect(service.port)

    def repeated():
        return {a["id"] for a in receiver.taken if a["kind"] == VT and a["repeat"]}

    peer.stream("strap", FRAMES[:28])
    (warning,) = peer.wait("strap", "alerts")
    time.sleep(2.5)
    assert (warning["severity"], repeated()) == ("warning", set())

    service.kill()
    service.start().wait_until_ready()
    peer = connect(service.port)
    peer.stream("strap", FRAMES[28:])
    (urgent,) = wait_for(repeated, "a repeat")
    events = push_all(Monitor("strap"), FRAMES)
    assert urgent == [event.id for event in events if getattr(event, "kind", "") == VT][1]
    (row,) = service.json("/api/ward")["rows"]
    assert [a["evidence"]["supersedes"] for a in row["alerts"] if a["kind"] == VT] == [
        warning["id"]
    ]
    assert (row["latest"]["rhythm"], row["unseen"]) == (VT, None)
