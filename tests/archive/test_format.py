"""The archive's parts: the codec, the records, the ranges and the limits."""

import json
import random
import shutil
from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as limits
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from streamer import open_recording
from streamer.archive import codec, ranges, records
from streamer.archive.errors import ArchiveError
from streamer.archive.excerpts import read_excerpt
from streamer.archive.maintenance import salvage_archive
from streamer.archive.names import FileName
from streamer.archive.reader import StayReader
from streamer.archive.records import Kind, Record, read_records
from streamer.archive.retention import prune
from streamer.archive.spans import Span
from streamer.archive.storage import Folder
from tests.archive.bed import NOON_S, Bed
from tests.brokers import ROOT
from tests.support import frames_of

SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=16)


@limits(max_examples=200)
@given(arrays(st.sampled_from(["<i2", "<i4", "<f4", "<f8"]), SHAPES))
def test_any_samples_come_back_bit_for_bit(values):
    back = codec.decompress(codec.compress(values), values.dtype.str, *values.shape)
    assert back.tobytes() == values.tobytes()


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 12))), st.integers(0, 60))
def test_ranges_behave_as_a_set(pieces, first):
    found, positions = [], set()
    for start, length in pieces:
        ranges.add(found, start, start + length)
        positions |= set(range(start, start + length))
    assert [n for low, high in found for n in range(low, high)] == sorted(positions)
    assert all(a[1] < b[0] for a, b in zip(found, found[1:], strict=False))  # noqa: RUF007
    lacking = [
        n for low, high in ranges.missing(found, first, first + 20) for n in range(low, high)
    ]
    assert lacking == [n for n in range(first, first + 20) if n not in positions]


def test_damage_costs_only_the_record_that_it_hits():
    chance = random.Random(0)
    written = [Record(Kind.SIGNAL, b"head", chance.randbytes(40)) for _ in range(4)]
    content = b"".join(each.encode() for each in written)
    for position in range(len(content)):
        damaged = bytearray(content)
        damaged[position] ^= 1 << chance.randrange(8)
        hit = position // written[0].size
        assert list(read_records(bytes(damaged))) == [*written[:hit], None, *written[hit + 1 :]]
    assert list(read_records(content[:-1])) == [*written[:3], None]


def test_a_later_format_is_neither_read_nor_salvaged(monkeypatch, tmp_path):
    with monkeypatch.context() as later:
        later.setattr(records, "FORMAT", 2)
        content = Record(Kind.SIGNAL, b"", b"new").encode()
    (folder := Folder(tmp_path / "archive")).write(key_of(0), content)
    with pytest.raises(ArchiveError, match="format 2"):
        salvage_archive(folder, Folder(tmp_path / "aside"))
    assert folder.read(key_of(0)) == content


def test_a_file_of_format_1_is_still_read():
    """It has made-up samples, sent as 16-bit counts, as whole floats, and as fractions."""
    reader, n = StayReader(Folder(ROOT / "tests/fixtures/archive-1"), "bed", 0), np.arange(1200)
    first, second = n * n % 401 - 200, n * 7 % 97
    wanted = np.column_stack([first, second, first + second]).astype(np.float32)
    wanted[5, 1], wanted[800:] = np.nan, wanted[800:] / np.float64(3)
    for span in Span(0, 12, "s"), Span(NOON_S, NOON_S + 12):
        assert np.array_equal(read_excerpt(reader, span).load(), wanted, equal_nan=True)
        ((line,),) = map(reader.results, reader.files(span))
        assert (line.end_unix_s, json.loads(line.text)["end_s"]) == (NOON_S + 10, 10)


def key_of(arrived):
    return FileName("bed", 0, 0, 1, "0" * 12, 0, 1, arrived, "0" * 8, "ecg").key


def filled(tmp_path, monkeypatch, free):
    """Return a folder with ten files of 100 bytes, on a disk of 10,000."""
    folder, usage = Folder(tmp_path), namedtuple("usage", "total used free")
    for arrived in range(10):
        folder.write(key_of(arrived), bytes(100))
    (tmp_path / "notes.txt").write_text("someone else's")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(10_000, 10_000 - free, free))
    return folder


@pytest.mark.parametrize(
    ("expired_at", "max_bytes", "free", "oldest", "limit"),
    [
        (3, 5000, 9000, 3, None),
        (0, 550, 9000, 5, "--max-archive-gb"),
        (0, 5000, 750, 3, "the disk's free space"),
        (0, 5000, 0, 0, None),  # an empty archive would have no room either
    ],
)
def test_the_oldest_files_go_first(
    tmp_path, monkeypatch, expired_at, max_bytes, free, oldest, limit
):
    folder = filled(tmp_path, monkeypatch, free)
    assert prune(folder, expired_at, max_bytes) == (100 * (10 - oldest), oldest, limit)
    assert set(dict(folder.sizes())) == {"notes.txt", *map(key_of, range(oldest, 10))}


def test_ptb_at_500_hz_takes_at_most_33_percent(data, tmp_path):
    bed, raw_bytes = Bed(tmp_path), 0
    for number, path in enumerate(sorted(data("ptbdb").rglob("*.hea"))[::20]):
        signal = open_recording(path).load()[:60_000:2, :12]
        bed.stream(frames_of(signal, 2500, session=str(number)))
        assert np.array_equal(bed.ecg(0, len(signal) / 500, str(number)), signal)
        raw_bytes += 2 * signal.size
    assert 0.2 < sum(size for _, size in bed.storage.sizes()) / raw_bytes <= 0.33
