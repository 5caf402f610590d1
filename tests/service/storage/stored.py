"""The state that commit 4888165 left when it was killed, put in place on either backend.

`tests/fixtures/make_killed.py` describes it. Both classes can also damage it.
"""

import shutil
import sqlite3
import zlib
from contextlib import closing
from types import SimpleNamespace

import msgpack

from streamer.service.backends.jetstream import streams
from tests.brokers import ROOT
from tests.fixtures.make_killed import MODEL, PARTITIONS

FIXTURE = ROOT / "tests" / "fixtures" / "killed-4888165"
OPTIONS = "--silent-after", 600, "--model", MODEL


class StoredFolder:
    """A state folder beside Mosquitto. `options` and `where` are for `serve`."""

    def __init__(self, mosquitto, tmp_path):
        self.folder = shutil.copytree(FIXTURE / "state", tmp_path / "state")
        self.path = self.folder / "state.db"
        self.options = "--state", self.folder, *OPTIONS
        self.where = {"broker_port": mosquitto.start().port}

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.path)) as connection, connection:
            return connection.execute(statement, values).fetchall()

    def checkpoint(self, device):
        return self.sql("SELECT payload FROM checkpoints WHERE device = ?", device)[0][0]

    def replace_checkpoint(self, device, content, is_crc_valid=True):
        """None deletes it."""
        if content is None:
            return self.sql("DELETE FROM checkpoints WHERE device = ?", device)
        crc = zlib.crc32(content if is_crc_valid else self.checkpoint(device))
        self.sql("REPLACE INTO checkpoints VALUES (?, ?, ?)", device, crc, content)

    def damage_summary(self, device):
        self.sql("UPDATE devices SET standing = '{' WHERE device = ?", device)

    def damage_alert_evidence(self):
        self.sql("UPDATE exhibits SET payload = zeroblob(9)")

    def damage_history(self, device):
        last = "SELECT max(id) FROM history WHERE device = ?"
        self.sql(f"UPDATE history SET message = '{{' WHERE id = ({last})", device)

    def damage_last_outbox_message(self, device):
        last = "SELECT max(id) FROM outbox WHERE device = ?"
        self.sql(f"UPDATE outbox SET message = CAST(x'7bff' AS TEXT) WHERE id = ({last})", device)

    def set_aside(self):
        return [path.read_bytes() for path in self.folder.glob("set-aside/*.bin")]


class StoredCluster:
    """The streams of a cluster, on one nats-server. `options` and `where` are for `serve`."""

    def __init__(self, nats, monkeypatch):
        self.options, self.where, self._nats = OPTIONS, nats.where, nats
        stored = msgpack.unpackb((FIXTURE / "cluster.msgpack").read_bytes())
        first_seq = stored["log"][0][0]
        monkeypatch.setattr(streams, "time", SimpleNamespace(time=lambda: first_seq // 10**6))

        async def restore(js):
            # The records name log entries by number, so those that were trimmed need stand-ins.
            for _ in range(first_seq % 10**6):
                await js.publish(js.names.subject("log", "trimmed"), b"")
            await js.api("STREAM.PURGE", "log")
            for stream, messages in stored.items():
                for seq, subject, payload in messages:
                    assert await js.publish(subject, payload) == seq or stream != "log"

        nats.use(restore, partitions=PARTITIONS)

    def checkpoint(self, device):
        return self._last("state", f"*.checkpoint.{device}.>").payload

    def replace_checkpoint(self, device, content, is_crc_valid=True):
        """None deletes it."""
        subject = self._last("state", f"*.checkpoint.{device}.>").subject
        if content is None:
            return self._nats.use(lambda js: js.api("STREAM.PURGE", "state", {"filter": subject}))
        self._publish(subject, content)
        if is_crc_valid:
            crc = zlib.crc32(content)
            self._edit_record(device, lambda record: record["checkpoint"].__setitem__(2, crc))

    def damage_summary(self, device):
        message = self._last("state", f"*.device.{device}")
        self._publish(message.subject, message.payload[:-9])

    def damage_alert_evidence(self):
        self._publish(self._last("strips", ">").subject, bytes(9))

    def damage_history(self, device):
        self._publish(self._last("history", f"{device}.*").subject, b"{")

    def damage_last_outbox_message(self, device):
        self._edit_record(device, lambda record: record["unsent"][-1].__setitem__(1, "{"))

    def set_aside(self):
        return [message.payload for message in self._read("state", "*.set_aside.>")]

    def _edit_record(self, device, edit):
        message = self._last("state", f"*.device.{device}")
        edit(record := msgpack.unpackb(message.payload))
        self._publish(message.subject, msgpack.packb(record))

    def _read(self, stream, wanted):
        async def read(js):
            return [each async for each in js.scan(stream, js.names.subject(stream, wanted), 1)]

        return self._nats.use(read)

    def _last(self, stream, wanted):
        return [message for message in self._read(stream, wanted) if message.payload][-1]

    def _publish(self, subject, payload):
        self._nats.use(lambda js: js.publish(subject, payload))
