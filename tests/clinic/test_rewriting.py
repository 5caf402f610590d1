"""Replacing `state.db` by a clean copy while commits go on."""

import asyncio
import random
import sqlite3
from contextlib import closing

import pytest

from streamer.service.audit import Actor, audit_row
from streamer.service.backends.sqlite import rewriting, schema
from streamer.service.errors import ErasureDelayed
from streamer.service.messages import Entry, Outbound, RoutedMessage
from streamer.service.store import DeviceCommit
from streamer.service.worker.work import AlertEvidence, WorkResult
from tests.service.storage.test_storage import with_store

NAME = b"MRN-4711"


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        tables = schema.tables(schema.FORMAT)
        rows = {name: sorted(db.execute(f"SELECT * FROM {name}")) for name in tables}
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    return rows


def files_naming(folder):
    return [each for each in folder.rglob("*") if each.is_file() and NAME in each.read_bytes()]


async def change(store, seqs, seed):
    """Insert, replace, update and delete something in each kind of table."""
    choose = random.Random(seed)
    for seq in seqs:
        device, content = (
            f"bed-{choose.randrange(9)}",
            choose.randbytes(choose.choice([50, 30_000])),
        )
        await store.log.append([Entry(seq, device, "frames", 1.0, content)], [content[:16]])
        result = WorkResult(device=device, done=seq, checkpoint=content)
        result.messages = [Outbound(device, "results", f'{{"n":{seq}}}')]
        result.evidence = [AlertEvidence(f"alert-{choose.randrange(9)}", True, content)]
        result.cleared_alert_ids = [f"alert-{choose.randrange(9)}"]
        result.rows = [audit_row(Actor("bo", True), "open")]
        await store.commit(
            [DeviceCommit(result, [RoutedMessage(device, "results", "{}")], [seq - 7])]
        )
        await store.delete_finished([choose.randrange(seq)], ())
        await store.key_values.write("kind", device, choose.choice([None, seq]))
        await store.maintain(is_forced=True)


def test_the_copy_has_every_change_made_meanwhile_and_nothing_that_was_deleted(
    tmp_path, monkeypatch
):
    path, copy = tmp_path / "state.db", rewriting._copy

    async def scenario(store):
        await store.load()
        await store.log.append([Entry(1, "bed", "profile", 1.0, NAME * 9000)], ())
        await change(store, range(2, 30), seed=1)  # which deletes that entry
        assert files_naming(tmp_path)
        loop, expected = asyncio.get_running_loop(), []

        def copy_amid_changes(*paths):
            asyncio.run_coroutine_threadsafe(change(store, range(30, 50), seed=2), loop).result()
            copy(*paths)
            asyncio.run_coroutine_threadsafe(change(store, range(50, 70), seed=3), loop).result()
            expected.append(dump(path))

        monkeypatch.setattr(rewriting, "_copy", copy_amid_changes)
        await store.rewrite_files()
        assert [dump(path)] == expected
        await change(store, range(70, 72), seed=4)

    with_store(path, scenario)
    assert len(dump(path)["audit"]) == 70
    assert sorted(each.name for each in tmp_path.iterdir()) == ["log", "state.db"]
    assert not files_naming(tmp_path) and path.stat().st_mode & 0o777 == 0o600


def test_it_waits_for_a_backup_and_the_database_stays_in_use(tmp_path):
    path = tmp_path / "state.db"

    async def scenario(store):
        await store.load()
        await change(store, range(2, 9), seed=1)
        with schema.read_only(path) as backup:
            backup.execute("SELECT * FROM journal").fetchone()
            with pytest.raises(ErasureDelayed, match="is a backup running"):
                await store.rewrite_files()
            await change(store, range(9, 12), seed=2)
        await store.rewrite_files()

    with_store(path, scenario)
    assert len(dump(path)["history"]) == 10
    with closing(sqlite3.connect(path)) as db:
        for statement in ("DELETE FROM audit", "UPDATE audit SET at = 0"):
            with pytest.raises(sqlite3.IntegrityError, match="append-only"):
                db.execute(statement)
