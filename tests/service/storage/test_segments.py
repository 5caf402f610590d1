"""The log's segment files: what a crash or damage leaves of them, and when they are deleted."""

import asyncio
import errno
import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from streamer.service.backends.sqlite import backup, compaction, salvage, segments
from streamer.service.errors import StartupError, StorageError
from streamer.service.messages import Entry, EntryKind, Outbound, RoutedMessage
from streamer.service.store import DeviceCommit
from streamer.service.summary import DeviceSummary
from streamer.service.worker.work import UNREADABLE, WorkResult
from tests.service.storage.test_storage import with_store


@pytest.fixture
def path(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "instance.json").write_text("{}")
    return tmp_path / "state" / "state.db"


def entry(seq, device="a", size=5000):
    return Entry(seq, device, "frames", 1.0, random.Random(seq).randbytes(size), seq % 2 == 0)


def commit(device, done, checkpointed=(), **more):
    """A result, which says `done`, and a checkpoint if any entries are `checkpointed`."""
    text, saved = f'{{"done":{done}}}', f"{device} at {done}".encode() if checkpointed else None
    result = WorkResult(device=device, done=done, checkpoint=saved, **more)
    result.summary = DeviceSummary(device=device)
    result.messages = [Outbound(device, "results", text)]
    result.status = '{"online":true,"latest":null,"alerts":[]}'
    return DeviceCommit(result, [RoutedMessage(device, "results", text)], checkpointed)


def files(path):
    return sorted(path.with_name("log").iterdir())


def killed(path, name="killed"):
    """Return a copy of the files as they are now, which is what a kill would leave."""
    return shutil.copytree(path.parent, path.parent.with_name(name)) / path.name


def contents(path, damage=None):
    async def use(store):
        stored, seqs = await store.load(), {}
        for each in stored.entries:
            seqs.setdefault(each.device, []).append(each.seq)
        entries = await store.log.read(seqs)
        history = await store.history.read("history", 10**6, 10**6, None, None)
        return {
            "entries": [entries[each.seq] for each in stored.entries],
            "done": {each.summary.device: each.summary.done for each in stored.devices},
            "checkpoints": await store.checkpoints.read("abc"),
            "history": [row.message for row in reversed(history)],
            "outbox": [message.payload for message in stored.outbox.values()],
            "digests": stored.digests,
        }

    return with_store(path, use, damage)


def flip(path, content):
    (file,) = (each for each in files(path) if content in each.read_bytes())
    stored = bytearray(file.read_bytes())
    stored[stored.index(content)] ^= 1
    file.write_bytes(stored)


@pytest.fixture
def crashed(path):
    """Two commits that the tables lack, and then an append with a digest."""

    async def use(store):
        await store.load()
        await store.log.append([entry(1), entry(2, "b"), entry(3)], ())
        await store.commit([commit("a", 1, [1])])
        await store.commit([commit("a", 3)])
        await store._change_log.flush()
        await store.log.append([entry(4), entry(5, "b")], [b"digest"])
        return killed(path)

    return with_store(path, use)


def test_a_kill_loses_nothing_that_is_only_in_the_log(crashed):
    expected = {
        "entries": [entry(2, "b"), entry(3), entry(4), entry(5, "b")],
        "done": {"a": 3},
        "checkpoints": {"a": b"a at 1"},
        "history": ['{"done":1}', '{"done":3}'],
        "outbox": ['{"done":1}', '{"done":3}'],
        "digests": [b"digest"],
    }
    assert [contents(crashed), contents(crashed)] == [expected, expected]


@pytest.mark.parametrize("kept", [1, 119, 120, 3000, 5120, 5200, 10_300])
def test_an_append_that_is_cut_short_is_dropped_whole_and_is_no_damage(crashed, kept):
    (file,) = files(crashed)
    os.truncate(file, file.stat().st_size - 3 * 4096 + kept)
    for _ in range(2):
        found = contents(crashed)
        assert (found["entries"], found["digests"]) == ([entry(2, "b"), entry(3)], [])
        assert found["done"] == {"a": 3}


@pytest.mark.parametrize("page", [1, 2, 3])
def test_an_append_of_which_a_power_cut_spared_only_some_pages_is_set_aside(crashed, page):
    with files(crashed)[0].open("r+b") as file:
        file.seek(-page * 4096, os.SEEK_END)
        file.write(bytes(4096))
    found = contents(crashed, damage := [])
    assert (found["entries"], found["digests"]) == ([entry(2, "b"), entry(3)], [])
    assert damage == ["log_entry"] and len(list(crashed.parent.glob("set-aside/*.bin"))) == 1
    assert contents(crashed) == found


def test_a_damaged_payload_is_skipped_and_a_damaged_header_costs_only_its_entry(crashed):
    contents(crashed)
    flip(crashed, entry(3).payload)
    flip(crashed, b"b" + bytes(63) + entry(2).payload)
    found = contents(crashed, damage := [])
    assert [(each.seq, each.kind) for each in found["entries"]] == [
        (3, EntryKind.SKIPPED),
        (4, "frames"),
        (5, "frames"),
    ]
    assert damage == ["log_entry"] * 2


def test_after_a_damaged_commit_no_later_one_counts_so_a_replay_makes_them_all(crashed):
    flip(crashed, b'{"done":1}')
    found = contents(crashed, damage := [])
    assert [each.seq for each in found["entries"]] == [1, 2, 3, 4, 5]
    assert (found["done"], found["history"], found["checkpoints"]) == ({}, [], {})
    assert damage == ["log_entry"]


@pytest.mark.parametrize("fault", ["payload", "file", "position"])
def test_a_lost_checkpoint_is_never_taken_for_a_new_device(crashed, fault):
    contents(crashed)
    if fault == "payload":
        flip(crashed, b"a at 1")
    elif fault == "file":
        files(crashed)[0].unlink()
    else:
        with closing(sqlite3.connect(crashed)) as database:
            database.execute("DROP TABLE positions")
        salvage.salvage(crashed, is_forced=True)
    found = contents(crashed)
    assert found["checkpoints"] == {"a": UNREADABLE}
    assert entry(1) not in found["entries"]


def test_a_result_is_written_with_the_next_append_and_an_alert_at_once(path):
    async def use(store):
        await store.load()
        await store.log.append([entry(1)], ())
        await store.commit([commit("a", 1)])
        copies = [killed(path, "before")]
        await store.log.append([entry(2)], ())
        copies.append(killed(path, "after"))
        (alert := commit("a", 2)).result.messages.append(Outbound("a", "alerts", "{}"))
        await store.commit([alert])
        return [*copies, killed(path, "alert")]

    before, after, alert = map(contents, with_store(path, use))
    assert (before["entries"], before["done"]) == ([entry(1)], {})  # so it is analysed again
    assert (after["history"], after["done"]) == (['{"done":1}'], {"a": 1})
    assert alert["done"] == {"a": 2}


def test_a_salvaged_database_keeps_its_log(crashed):
    expected = contents(killed(crashed, "sound"))
    salvage.salvage(crashed)
    assert contents(crashed) == expected


def test_a_backup_is_one_file_and_sets_the_log_aside_that_it_is_put_beside(crashed, tmp_path):
    backup.back_up(crashed.parent, out := tmp_path / "backup")
    assert sorted(each.name for each in out.iterdir()) == ["instance.json", "state.db"]
    expected = contents(crashed)
    shutil.copy(out / "state.db", crashed)
    assert contents(crashed, damage := []) == expected
    assert damage == ["log_entry"] and list(crashed.parent.glob("set-aside/*/*.log"))


@pytest.mark.parametrize("damaged", [entry(3).payload, b"ECL1"], ids=["payload", "header"])
def test_a_backup_of_a_damaged_log_is_refused(crashed, tmp_path, damaged):
    flip(crashed, damaged)
    with pytest.raises(StartupError, match="the copy is unfinished"):
        backup.back_up(crashed.parent, tmp_path / "backup")


def test_a_stalled_device_keeps_only_its_own_bytes_on_the_disk(path, monkeypatch):
    monkeypatch.setattr(segments, "_SEGMENT_BYTES", 200_000)
    monkeypatch.setattr(compaction, "_SPARE_BYTES", 400_000)

    async def use(store):
        await store.load()
        for seq in range(2, 120, 2):
            await store.log.append([entry(seq, "a", 100), entry(seq + 1, "b", 100_000)], ())
            await store.commit([commit("b", seq + 1, [seq + 1])])
            await store.maintain(is_forced=True)
            assert sum(each.stat().st_size for each in files(path)) < 800_000

    with_store(path, use)
    assert contents(path)["entries"] == [entry(seq, "a", 100) for seq in range(2, 120, 2)]


def test_after_a_failed_write_nothing_more_is_written(path, monkeypatch):
    def fill_disk(file, pieces):
        os.write(file, pieces[0])
        raise OSError(errno.ENOSPC, "No space left on device")

    async def use(store):
        await store.load()
        await store.log.append([entry(1)], ())
        with monkeypatch.context() as patch, pytest.raises(StorageError, match="is the disk full"):
            patch.setattr(segments, "_write_all", fill_disk)
            await store.log.append([entry(2)], ())
        with pytest.raises(StorageError):
            await store.log.append([entry(3)], ())

    with_store(path, use)
    assert contents(path)["entries"] == [entry(1)]


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_commits_and_compaction_survives_a_kill_or_a_backup(path, monkeypatch, seed):
    monkeypatch.setattr(segments, "_SEGMENT_BYTES", 30_000)
    monkeypatch.setattr(compaction, "_OLD_S", 0.01 * seed)
    rng, copies = random.Random(seed), []
    entries, checkpoints, history = {}, {}, []

    async def work(store, seq):
        device = rng.choice("aaabbc")
        entries[seq] = entry(seq, device)
        await store.log.append([entries[seq]], ())
        own = [each.seq for each in entries.values() if each.device == device]
        assert await store.log.read({device: own}) == {each: entries[each] for each in own}
        own *= rng.random() < 0.4
        is_forgotten = bool(own) and rng.random() < 0.3
        await store.commit([made := commit(device, seq, own, is_forgotten=is_forgotten)])
        history.append(made.outbox[0].payload)
        for each in own:
            del entries[each]
            checkpoints[device] = made.result.checkpoint
        if is_forgotten:
            del checkpoints[device]
        assert await store.checkpoints.read("abc") == checkpoints

    async def tidy(store):
        await asyncio.sleep(rng.uniform(0, 0.003))
        await (store.rewrite_files() if rng.random() < 0.1 else store.maintain(rng.random() < 0.5))

    async def use(store):
        await store.load()
        for seq in range(1, 61):
            await asyncio.gather(work(store, seq), tidy(store))
            if seq % 20 == 10:
                await store._change_log.flush()
                backup.back_up(path.parent, out := path.parent.with_name(f"backup-{seq}"))
                expected = list(entries.values()), dict(checkpoints), list(history)
                copies.extend([(killed(path, str(seq)), expected), (out / path.name, expected)])

    with_store(path, use)
    for copy, expected in copies:
        found = contents(copy)
        assert (found["entries"], found["checkpoints"], found["history"]) == expected


def test_a_forgotten_device_stays_forgotten_and_its_numbers_are_not_used_again(path):
    async def use(store):
        await store.load()
        await store.log.append([entry(7, "b"), entry(8)], ())
        await store.commit([commit("a", 8, [8], is_forgotten=True)])
        await store.maintain(is_forced=True)

    with_store(path, use)
    stored = with_store(path, lambda store: store.load())
    assert (stored.devices, [each.seq for each in stored.entries], stored.last_seq) == ([], [7], 8)
