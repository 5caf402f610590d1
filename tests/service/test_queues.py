"""Intake, timers and scheduling, with a disk that the test controls."""

import asyncio
from functools import partial

import pytest

from streamer import encode_frame
from streamer.protocol.addresses import Broker
from streamer.service.config import ServiceConfig
from streamer.service.errors import StorageError
from streamer.service.ingest.intake import Intake
from streamer.service.messages import Inbound
from streamer.service.metrics import Metrics
from streamer.service.scheduling.queue import DeviceQueue, QueuedEntry
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.scheduler import Scheduler
from streamer.service.scheduling.timers import run_timers
from streamer.service.sinks.outbox import Outbox
from streamer.service.summary import DeviceSummary
from tests.support import frames_of, simulated

CONFIG = ServiceConfig(broker=Broker.parse("mqtt://localhost"))
FRAME = Inbound("a", "frames", encode_frame(frames_of(simulated(1))[0]))


class Disk:
    """A log whose every commit waits until the test gives its answer: None, or an error."""

    def __init__(self):
        self.commits, self.answers = asyncio.Queue(), asyncio.Queue()

    async def append(self, entries, _digests):
        self.commits.put_nowait([entry.seq for entry in entries])
        if error := await self.answers.get():
            raise error


def make_intake(disk=None, **devices):
    """`devices` gives the summary fields of each device that is known already."""
    registry = DeviceRegistry(CONFIG, metrics := Metrics())
    for device, fields in devices.items():
        registry.add_stored(DeviceSummary(device=device, **fields))
    return registry, Intake(CONFIG, metrics, disk, [], registry, Outbox([], metrics))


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
        disk.answers.put_nowait(None)
        assert (await disk.commits.get(), acknowledged) == ([2, 3], [0])
        disk.answers.put_nowait(StorageError("full"))
        with pytest.raises(StorageError):
            await writing
        assert acknowledged == [0]

    asyncio.run(scenario())


def test_a_redelivered_command_is_taken_once_but_a_new_one_again():
    registry, intake = make_intake(a={})
    command = Inbound("a", "commands", b'{"command": "discharge"}', packet_id=7)
    for message, taken in (
        (command, 1),
        (command._replace(is_redelivered=True), 1),
        (command._replace(is_redelivered=True, packet_id=8), 2),
        (command, 3),
    ):
        intake.receive(message)
        assert registry.queues["a"].newest == taken


def test_silence_counts_only_while_the_broker_is_heard_and_nothing_waits():
    online = {"is_online": True}
    registry, intake = make_intake(
        quiet=online, behind=online, discharged={"last_message_at": 1e18}
    )
    registry.queues["behind"].waiting.append(QueuedEntry(1, 1, arrived=110))
    for since, until, silent in ((0, 29, []), (100, 129, []), (100, 130, ["quiet"])):
        run_timers(CONFIG, registry, registry.queues.values(), intake.submit, since, until)
        assert [name for name, queue in registry.queues.items() if queue.timer_seq] == silent


def test_live_devices_go_before_new_ones_and_backlogs_which_still_move():
    scheduler = Scheduler()
    for name in ["late"] * 2 + ["new"] * 100 + ["live"] * 2:
        queue = DeviceQueue(DeviceSummary(device=name, status=None if name == "new" else "{}"))
        queue.waiting.extend(
            QueuedEntry.of(n, 50_000) for n in range(1000 if name == "late" else 1)
        )
        scheduler.add(queue, has_backlog=name == "late")
    batch = [(queue.device, len(entries)) for queue, entries, _ in scheduler.next_batch()]
    assert batch == [("live", 1)] * 2 + [("new", 1)] * 4 + [("late", 3)]
