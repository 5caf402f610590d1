"""What keeps a worker's writes even and small, and its quick JSON true."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from streamer import Settings, encode_frame
from streamer.archive.chunks import Chunk
from streamer.archive.records import Kind, read_records
from streamer.service.messages import Entry, Outbound
from streamer.service.worker.archiving.requests import ArchiveWork
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.checkpoint import Checkpoint
from streamer.service.worker.checkpoint_times import checkpoint_due_at
from streamer.service.worker.message_json import message_json
from streamer.service.worker.work import WorkItem
from tests.archive.bed import Bed
from tests.support import frames_of, real_ecg


@pytest.mark.parametrize("name", ["bed-{}", "load-{:04}"])
def test_devices_that_start_together_take_checkpoints_at_an_even_rate(name):
    in_ten_s = Counter()
    for number in range(1400):
        times_s = [checkpoint_due_at(name.format(number), 1000.0)]
        for _ in range(2):
            times_s.append(checkpoint_due_at(name.format(number), times_s[-1] + 1))
        assert 1030 <= times_s[0] < 1100
        assert np.diff(times_s) == pytest.approx([70, 70])
        in_ten_s.update(at_s // 10 for at_s in times_s)
    assert len(in_ten_s) == 21 and 160 < min(in_ten_s.values()) <= max(in_ten_s.values()) < 240


def test_files_grow_to_their_largest_size_and_begin_at_different_times():
    noise = np.random.default_rng(0).normal(0, 3000, (60_000, 12))  # 11 kB a second in the archive
    worker, files = BatchProcessor(Settings()), {str(number): {} for number in range(8)}
    for seq, frame in enumerate(frames_of(noise, last=False), 1):
        payload = encode_frame(replace(frame, backfill=True), uv_per_lsb=1)
        for device, sizes in files.items():
            entries = [Entry(seq, device, "frames", 1e9, payload)]
            item = WorkItem(device=device, entries=entries, archive=ArchiveWork(1e9))
            for file in worker.process(item).archive.files:
                sizes[seq] = len(file.content)
    assert len({tuple(sizes) for sizes in files.values()}) > 1
    for first, *_, last in map(dict.values, files.values()):
        assert first < 128 << 10 and 192 << 10 <= last < 256 << 10


def test_the_display_state_of_twelve_leads_is_smaller_than_its_two_plain_strips():
    frames = frames_of(np.vstack([real_ecg()] * 3), last=False)
    entries = [Entry(n, "a", "frames", 0.0, encode_frame(f)) for n, f in enumerate(frames, 1)]
    item = WorkItem(device="a", entries=entries, wants_checkpoint=True)
    checkpoint = Checkpoint.decode(BatchProcessor(Settings()).process(item).checkpoint)
    assert 30_000 < len(checkpoint.display) < 90_000


@pytest.mark.parametrize("session", ["s", 'a "b"\n', "séance", "\ud800"])
@pytest.mark.parametrize("number", [2**63 + 5, 0.25, np.float64(7.5), None])
def test_quick_json_is_the_usual_json(session, number):
    body = {"session": session, "stored": [(0, number)]}
    assert message_json("a", "receipt", body) == Outbound.of("a", "", "receipt", body).payload


def test_files_that_a_replay_cuts_differently_are_read_once(tmp_path):
    signal, bed = np.rint(np.vstack([real_ecg()] * 8)), Bed(tmp_path)
    frames = frames_of(signal)
    bed.stream(frames[:23])
    bed.work(wants_checkpoint=True)
    bed.stream(frames[23:70])
    bed.crash()
    bed.stream(frames[70:])
    stored = [
        each for key, _ in bed.storage.sizes() for each in read_records(bed.storage.read(key))
    ]
    chunks = [Chunk.from_record(each) for each in stored if each.kind == Kind.SIGNAL]
    assert sum(chunk.header.n_samples for chunk in chunks) > len(signal)
    assert np.array_equal(bed.ecg(0, 80), signal)
    ends_s = [message["end_s"] for _, message in bed.stay().results() if "beats" in message]
    assert ends_s == list(range(10, 81, 5))
