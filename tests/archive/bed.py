"""One device's way through a worker, an archive and the backfill jobs, without a broker."""

import json
from dataclasses import replace

import numpy as np

from streamer import Frame, Settings, encode_frame
from streamer.archive.spans import ALWAYS, Span
from streamer.archive.storage import open_storage
from streamer.service.archiving.stay_records import StoredStay
from streamer.service.backfill.jobs import Surroundings
from streamer.service.backfill.running import do_job
from streamer.service.backfill.saved_monitors import deflate
from streamer.service.messages import Entry
from streamer.service.worker.archiving.requests import ArchiveWork
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.work import WorkItem

NOON_S = 1_800_014_400.0


def dated(frames, origin_s=NOON_S):
    return [replace(f, time_us=round((origin_s + f.index / f.fs_hz) * 1e6)) for f in frames]


def marked(frames):
    return [replace(frame, backfill=True) for frame in frames]


class Bed:
    """`now` is the service's clock. Live frames advance it by their length."""

    def __init__(self, folder, settings=None):
        self.location, self.settings = str(folder / "archive"), settings or Settings()
        self.storage, self.worker = open_storage(self.location), BatchProcessor(self.settings)
        self.now, self.restarted_at, self.is_failing = NOON_S, 0.0, False
        self.messages, self.refusals, self.evidence, self.jobs = [], [], {}, 0
        self.log, self.seq, self.done, self.checkpoint = [], 0, 0, None
        self.unwritten, self.written, self.result, self.status = {}, (), None, None

    def send(self, kind, payload):
        payload = encode_frame(payload) if isinstance(payload, Frame) else payload
        payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.seq += 1
        self.log.append(Entry(self.seq, "bed", kind, self.now, payload))
        return self.work([self.log[-1]])

    def stream(self, frames):
        for frame in frames:
            self.now += frame.duration_s
            self.send("frames", frame)

    def upload(self, frames):
        for frame in frames:
            self.now += 0.001
            self.send("frames", frame)

    def fall_silent(self, silent_s=30):
        self.now += silent_s
        self.send("silence", [self.result.summary.last_frame, silent_s])

    def work(self, entries=(), outcome=None, closing=None, **more):
        written, self.written = self.written, ()
        archive = ArchiveWork(
            self.now, self.restarted_at, True, self.is_failing, written, closing, outcome
        )
        item = WorkItem(
            device="bed",
            entries=list(entries),
            done=self.done,
            checkpoint=self.checkpoint,
            archive=archive,
            **more,
        )
        result = self.result = self.worker.process(item)
        assert "internal" not in [refusal.code for refusal in result.refusals]
        self.messages += [*result.messages, *result.receipts]
        self.refusals += [refusal.code for refusal in result.refusals]
        self.evidence |= {each.alert_id: each.packed for each in result.evidence}
        self.status = json.loads(result.status) if result.status else self.status
        if result.must_be_stored:
            self.done = result.done
        if result.checkpoint:
            self.checkpoint = result.checkpoint
            self.log = [entry for entry in self.log if entry.seq > result.done]
        self.unwritten |= {file.key: file for file in result.archive.files}
        while self.unwritten and not self.is_failing:
            key, file = self.unwritten.popitem()
            self.storage.write(key, deflate(file))
            self.written += (key,)
        return result

    def crash(self):
        """Lose all that is only in memory, and replay the log."""
        self.worker, self.restarted_at = BatchProcessor(self.settings), self.now
        self.unwritten, self.written = {}, ()
        for entry in list(self.log):
            self.work([entry])

    def run_job(self, meanwhile=lambda: None):
        """Do the job that is due, and tell whether there was one."""
        snapshot, job = self.work(wants_snapshot=True).snapshot
        if job is None or self.is_failing:
            return False
        alerts = [m.payload for m in self.messages if (m.channel, m.stay) == ("alerts", job.stay)]
        around = Surroundings(
            device="bed",
            location=self.location,
            settings=self.settings,
            unwritten=snapshot.files,
            since=0.0,
            known_alerts=alerts,
            now=self.now,
        )
        outcome = do_job(job, around)
        meanwhile()
        self.work(outcome=outcome)
        self.jobs += 1
        return True

    def settle(self):
        """Let the clock run until no job is left."""
        for _ in range(200):
            if (due_at := self.work().archive.job_due_at) is None:
                return
            self.now = max(self.now, due_at)
            self.run_job()
        raise AssertionError("the jobs do not end")

    def got(self, channel, stay=None):
        own = (m for m in self.messages if m.channel == channel and stay in (None, m.stay))
        return [json.loads(message.payload) for message in own]

    def raised(self, stay=None):
        alerts = self.got("alerts", stay)
        return [a for a in alerts if a["state"] == "raised" and a["severity"] != "technical"]

    def stay(self, span=ALWAYS, number=None):
        snapshot, _ = self.work(wants_snapshot=True).snapshot
        stay = snapshot.stays[-1] if number is None else snapshot.stay(number)
        return StoredStay("bed", stay, span, self.location, snapshot)

    def ecg(self, from_s, to_s, session="s", stay=None):
        """Return (samples, leads), which is empty if nothing of the session is kept."""
        excerpt = self.stay(Span(from_s, to_s, session), stay).excerpt()
        return excerpt.load() if excerpt else np.empty((0, 0))
