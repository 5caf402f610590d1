"""Damage to the bytes of `state.db`, as a failing disk leaves it."""

import random
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from streamer.service.backends.sqlite import salvage, schema
from streamer.service.errors import StartupError, StorageError
from streamer.service.messages import Outbound, RoutedMessage
from streamer.service.store import DeviceCommit
from streamer.service.summary import DeviceSummary
from streamer.service.worker.work import WorkResult
from tests.brokers import BIN, wait_for
from tests.fixtures.make_killed import FRAMES, KILLED_S
from tests.service.storage.stored import FIXTURE
from tests.service.storage.test_damage import EPISODE, assert_started_afresh, damage_counts, start
from tests.service.storage.test_storage import with_store
from tests.service.storage.test_upgrade import events_after_checkpoint

PAGE_BYTES = 8192


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(FIXTURE / "state", tmp_path / "copy") / "state.db"


def query(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(statement).fetchall()


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def page_with(path, content):
    """Return the offset of the first page that holds these bytes."""
    return path.read_bytes().index(content) // PAGE_BYTES * PAGE_BYTES


def history_page(path, row):
    ((message,),) = query(path, f"SELECT message FROM history WHERE id = {row}")
    return page_with(path, message.encode())


def root_page(path, table):
    return (
        query(path, f"SELECT rootpage FROM sqlite_master WHERE name = '{table}'")[0][0] - 1
    ) * PAGE_BYTES


def test_a_damaged_history_page_costs_only_its_own_rows(stored_folder, serve, connect):
    path = stored_folder.path
    overwrite(path, history_page(path, 15), bytes(PAGE_BYTES))
    damaged = path.read_bytes()
    service, peer = start(stored_folder, serve, connect)
    peer.expect("bed-1", events_after_checkpoint("bed-1"))
    assert damage_counts(service) == {"database": 1}
    assert "Tables that have lost rows: history" in service.log.read_text()
    (kept,) = stored_folder.folder.glob("set-aside/*/state.db")
    assert kept.read_bytes() == damaged


def test_a_damaged_page_of_one_checkpoint_costs_only_its_device(stored_folder, serve, connect):
    middle = stored_folder.checkpoint("bed-1")[20_000:20_200]
    overwrite(stored_folder.path, page_with(stored_folder.path, middle), b"\xff" * PAGE_BYTES)
    service, peer = start(stored_folder, serve, connect)
    assert_started_afresh(service, peer)
    assert damage_counts(service) == {"database": 1, "checkpoint": 1}


def test_a_page_that_goes_bad_under_a_running_service_loses_no_window(
    stored_folder, serve, connect
):
    peer, path = connect(stored_folder.where["broker_port"]), stored_folder.path
    oldest = history_page(path, 1)
    service = serve(*stored_folder.options, **stored_folder.where).wait_until_ready()
    overwrite(path, oldest, bytes(PAGE_BYTES))
    stored_folder.sql("INSERT INTO receipts VALUES (x'00')")  # makes the service drop its cache
    for device, seconds in KILLED_S.items():
        peer.stream(device, FRAMES[seconds:])
    for device in KILLED_S:
        peer.expect(device, events_after_checkpoint(device))
    wait_for(lambda: damage_counts(service) == {"database": 1}, "the pruning to meet it")
    assert service.log.read_text().count("subscribed at") == 1
    assert service.stop() == 0
    schema.check(path)


@pytest.mark.parametrize(
    "table", ["history", "history_by_device", "outbox", "sqlite_autoindex_devices_1"]
)
def test_a_commit_that_meets_a_corrupt_page_still_succeeds(path, table):
    async def use(store):
        await store.load()
        overwrite(path, offset, bytes(PAGE_BYTES))
        with closing(sqlite3.connect(path)) as other, other:  # makes the store drop its cache
            other.execute("INSERT INTO receipts VALUES (x'00')")
        message, summary = Outbound("bed-1", "results", "{}"), DeviceSummary(device="bed-1")
        result = WorkResult(
            device="bed-1", done=1, messages=[message], summary=summary, checkpoint=b"new"
        )
        await store.commit([DeviceCommit(result, [RoutedMessage("bed-1", "results", "{}")])])
        (row,) = await store.history.read("history", 999, 1, "bed-1", 0)
        return row.message, await store.checkpoints.read(["bed-1"])

    offset, damage = root_page(path, table), []
    assert with_store(path, use, damage) == ("{}", {"bed-1": b"new"})
    assert damage == ["database"]


def test_an_alert_whose_text_is_damaged_can_still_be_pruned(path):
    async def use(store):
        await store.load()
        await store.history.prune(1e12, 9, 9)

    ((message,),) = query(path, "SELECT message FROM alerts WHERE id = 1")
    content = path.read_bytes()
    path.write_bytes(content.replace(message.encode(), b"?" + message.encode()[1:]))
    with_store(path, use, damage := [])
    assert "database" in damage and query(path, "SELECT * FROM alerts") == []


def test_salvage_keeps_exactly_the_rows_of_the_undamaged_pages(path):
    rows = query(path, "SELECT * FROM history")
    offsets = {history_page(path, row) for row in (1, 20, 21, 35)}
    pages = b"".join(path.read_bytes()[each : each + PAGE_BYTES] for each in offsets)
    for offset in offsets:
        overwrite(path, offset, bytes(PAGE_BYTES))
    assert salvage.salvage(path).incomplete == ["history"]
    kept = query(path, "SELECT * FROM history")
    assert kept == [row for row in rows if row[-1].encode() not in pages] and 0 < len(kept) < len(
        rows
    )


def test_without_room_for_a_second_file_only_the_history_is_left_behind(path, monkeypatch):
    monkeypatch.setattr(salvage, "_HEADROOM_BYTES", 1 << 62)
    report = salvage.salvage(path)
    assert (report.incomplete, report.rows["history"], report.rows["checkpoints"]) == (
        ["history"],
        0,
        2,
    )


def test_a_crash_while_the_files_are_swapped_loses_nothing(path):
    path.replace(path.with_suffix(".salvaged"))
    path.with_name("state.db-wal").write_bytes(b"of the damaged file, which has been moved already")
    assert len(with_store(path, lambda store: store.load()).devices) == 2


@pytest.mark.parametrize("seed", range(60))
def test_random_damage_opens_or_is_named_and_can_be_salvaged(path, seed):
    """The first page, which lists the tables, is spared. Without it only a backup helps."""

    async def use(store):
        stored = await store.load()
        seqs = {}
        for entry in stored.entries:
            seqs.setdefault(entry.device, []).append(entry.seq)
        assert len(await store.log.read(seqs)) == len(stored.entries)
        await store.checkpoints.read([device.summary.device for device in stored.devices])
        for table in ("history", "alerts"):
            await store.history.read(table, 999, 999, None, None)
        await store.history.find_alert(EPISODE)
        await store.history.prune(1e12, 1, 1)

    rng, size = random.Random(seed), path.stat().st_size
    for _ in range(rng.choice((1, 3, 30))):
        page = rng.randrange(1, size // PAGE_BYTES) * PAGE_BYTES
        start = rng.choice(
            (0, rng.randrange(40), PAGE_BYTES - rng.randrange(1, 200), rng.randrange(PAGE_BYTES))
        )
        length = min(rng.choice((1, 8, 512, PAGE_BYTES)), PAGE_BYTES - start)
        overwrite(path, page + start, rng.randbytes(length))
    try:
        with_store(path, use, [])
    except StorageError as error:
        assert "streamer salvage" in str(error)
        salvage.salvage_folder(path.parent)
        with_store(path, use, [])


@pytest.mark.parametrize("fault", ["no checkpoints", "cut short", "no table"])
def test_the_runbook_s_salvage_brings_back_a_service_that_waits(
    stored_folder, serve, connect, fault
):
    path = stored_folder.path
    command = [BIN / "streamer", "salvage", "--state", stored_folder.folder]
    if fault == "no checkpoints":
        overwrite(path, root_page(path, "checkpoints"), bytes(PAGE_BYTES))
    elif fault == "cut short":
        path.write_bytes(path.read_bytes()[: -2 * PAGE_BYTES])
    else:
        stored_folder.sql("DROP TABLE outbox")
    damaged = path.read_bytes()
    service = serve(*stored_folder.options, **stored_folder.where)
    service.wait_for_problem("run 'streamer salvage'")
    assert service.stop() == 0 and path.read_bytes() == damaged

    assert "others are lost" in subprocess.check_output(command, text=True)
    peer = connect(stored_folder.where["broker_port"])
    service.start().wait_until_ready()
    assert b"in use" in subprocess.run(command, capture_output=True).stderr
    peer.stream("bed-1", FRAMES[KILLED_S["bed-1"] :])
    wait_for(
        lambda: any(r["end_s"] == len(FRAMES) for r in peer.got("bed-1", "results")), "the end"
    )
    if fault == "no checkpoints":
        assert_started_afresh(service, peer)
    else:
        assert [(a["id"], a["state"]) for a in peer.wait("bed-1", "alerts")] == [
            (EPISODE, "cleared")
        ]


def test_salvage_leaves_a_later_format_and_a_file_that_is_no_database_alone(path):
    query(path, f"PRAGMA user_version = {schema.FORMAT + 1}")
    for content, kind in ((path.read_bytes(), StartupError), (b"text" * 999, StorageError)):
        path.write_bytes(content)
        with pytest.raises(kind):
            salvage.salvage_folder(path.parent)
        assert path.read_bytes() == content
        assert sorted(each.name for each in path.parent.iterdir()) == ["instance.json", "state.db"]
