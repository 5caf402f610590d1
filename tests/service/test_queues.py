"""The order of things on the way in and out, with a disk and a broker that the test controls."""

import asyncio
import json
from dataclasses import replace
from functools import partial

import pytest

from streamer import encode_frame
from streamer.protocol.addresses import Broker
from streamer.protocol.topics import Topics
from streamer.service.config import ServiceConfig
from streamer.service.errors import StorageError
from streamer.service.ingest.intake import Intake
from streamer.service.messages import Inbound, Outbound
from streamer.service.metrics import Metrics
from streamer.service.scheduling.queue import Item, Lane, Rota
from streamer.service.scheduling.registry import Roster
from streamer.service.scheduling.timers import keep_time
from streamer.service.sinks.error_limits import Refusals
from streamer.service.sinks.outbox import Outbox
from streamer.service.worker.work import Standing
from tests.support import frames_of, simulated

CONFIG = ServiceConfig(broker=Broker.parse("mqtt://localhost"))
FRAME = Inbound("a", "frames", encode_frame(frames_of(simulated(1))[0]))


class Disk:
    """Each commit waits for a verdict: None, or an error."""

    def __init__(self):
        self.commits, self.verdicts = asyncio.Queue(), asyncio.Queue()

    async def append(self, entries, _receipts):
        self.commits.put_nowait([entry.seq for entry in entries])
        if error := await self.verdicts.get():
            raise error


def make_intake(disk=None, **devices):
    roster = Roster(CONFIG, metrics := Metrics())
    for device, stored in devices.items():
        roster.adopt(device, *stored)
    return roster, Intake(CONFIG, metrics, disk, [], roster, Outbox(Topics(), metrics))


def test_a_frame_is_acknowledged_only_after_its_commit_and_commits_are_shared():
    async def scenario():
        disk, acknowledged = Disk(), []
        _, intake = make_intake(disk)
        writing = asyncio.create_task(intake.run())
        messages = [FRAME._replace(acknowledge=partial(acknowledged.append, n)) for n in range(3)]
        intake.receive(messages[0])
        assert (await disk.commits.get(), acknowledged) == ([1], [])
        intake.receive(messages[1])
        intake.receive(messages[2])
        disk.verdicts.put_nowait(None)
        assert (await disk.commits.get(), acknowledged) == ([2, 3], [0])
        disk.verdicts.put_nowait(StorageError("full"))
        with pytest.raises(StorageError):
            await writing
        assert acknowledged == [0]

    asyncio.run(scenario())


def test_a_redelivered_command_is_taken_once_but_a_new_one_again():
    roster, intake = make_intake(a=(0, Standing(), None))
    command = Inbound("a", "commands", b'{"command": "discharge"}', number=7)
    for message, taken in (
        (command, 1),
        (command._replace(is_redelivered=True), 1),
        (command._replace(is_redelivered=True, number=8), 2),
        (command, 3),
    ):
        intake.receive(message)
        assert roster.lanes["a"].newest == taken


def test_silence_counts_only_while_the_broker_is_heard_and_nothing_waits():
    online = Standing(is_online=True)
    roster, intake = make_intake(
        quiet=(0, online, None),
        behind=(0, online, None),
        discharged=(0, replace(online, is_online=False, heard_at=1e18), None),
    )
    roster.lanes["behind"].waiting.append(Item(1, 1, arrived=110))
    for since, until, silent in ((0, 29, []), (100, 129, []), (100, 130, ["quiet"])):
        keep_time(CONFIG, roster, roster.lanes.values(), intake.submit, since, until)
        assert [name for name, lane in roster.lanes.items() if lane.asked] == silent


def test_live_devices_go_before_newcomers_and_backlogs_which_still_move():
    rota = Rota()
    for name in ["late"] * 2 + ["new"] * 100 + ["live"] * 2:
        lane = Lane(name, status=None if name == "new" else "{}")
        lane.waiting.extend(Item.of(n, 50_000) for n in range(1000 if name == "late" else 1))
        rota.add(lane, is_behind=name == "late")
    turns = [(lane.device, len(items)) for lane, items, _ in rota.next_batch()]
    assert turns == [("live", 1)] * 2 + [("new", 1)] * 4 + [("late", 3)]


def test_what_the_broker_has_not_confirmed_is_sent_again_in_order():
    outbox, sent = Outbox(Topics(), Metrics()), []
    outbox.add(Outbound("a", "alerts", "stored"), 1)

    def publish(_topic, payload, _retain):
        sent.append(payload)
        return len(sent)

    outbox.add(Outbound("a", "alerts", "second"), 2)
    outbox.connect(publish)
    outbox.retain("status", "stale")
    outbox.confirm(1)
    outbox.disconnect()
    outbox.add(Outbound("a", "alerts", "third"), 3)
    outbox.connect(publish)
    assert sent == ["stored", "second", "stale", "second", "third"]
    assert outbox.take_confirmed() == [1]


def test_errors_are_limited_for_each_device():
    refusals = Refusals()
    assert sum(len(refusals.report("a", "malformed", "", now=0)) for _ in range(100)) == 20
    assert len(refusals.report("b", "malformed", "", now=0)) == 1
    (error,) = refusals.report("a", "malformed", "", now=2)
    assert json.loads(error.payload)["suppressed"] == 80
