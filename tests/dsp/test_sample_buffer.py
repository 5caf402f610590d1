"""Samples that are kept as counts give the same microvolts as a decoded frame."""

import msgpack
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamer import Monitor, decode_frame
from streamer.dsp.sample_buffer import SampleBuffer
from streamer.monitor.link.fingerprint import Fingerprint
from streamer.protocol.leads import TWELVE_LEADS
from streamer.protocol.samples import PackedSamples
from tests.support import real_ecg

GAINS = st.sampled_from([1.0, -0.3, 1e36, [0.5, 2.44, 7.0], None])
PIECES = st.lists(st.tuples(st.integers(0, 600), GAINS), min_size=1, max_size=6)


def frame_of(counts, gains, index=0, leads=("I", "II", "V2")):
    """Without gains, the counts are sent as microvolts in float32."""
    kind, dtype = ("i16", "<i2") if gains else ("f32", "<f4")
    samples = {"format": kind, "samples": counts.astype(dtype).tobytes(), "uv_per_lsb": gains or 1}
    header = {"v": 1, "session": "s", "index": index, "fs": 500, "leads": leads}
    return decode_frame(msgpack.packb(header | samples))


def random_frames(seed, pieces):
    rng, index = np.random.default_rng(seed), 7
    for length, gains in pieces:
        counts = rng.integers(-(2**15), 2**15, (length, 3))
        counts[rng.random(counts.shape) < rng.choice([0, 0.01, 0.7])] = -(2**15)
        frame = frame_of(counts, gains, index)
        yield frame, frame.packed_counts or PackedSamples.of(frame.samples_uv)
        index += length


@given(st.integers(0, 10**6), PIECES, st.lists(st.floats(0, 1), min_size=3, max_size=3).map(sorted))
def test_any_span_reads_as_the_frames_microvolts(seed, pieces, shares):
    buffer, frames = SampleBuffer(3, first=7), list(random_frames(seed, pieces))
    for _, samples in frames:
        buffer.append(samples)
    whole = np.concatenate([frame.samples_uv for frame, _ in frames]).T
    forgotten, start, stop = (round(share * whole.shape[1]) for share in shares)
    buffer.forget_before(7 + forgotten)
    restored = SampleBuffer(3, buffer.first, buffer.snapshot())
    assert (restored.first, restored.end) == (7 + forgotten, 7 + whole.shape[1])
    signal, has_missing = restored.read(7 + start, 7 + stop)
    np.testing.assert_array_equal(signal, whole[:, start:stop])
    assert has_missing == np.isnan(signal).any()


@given(st.integers(0, 10**6), PIECES)
def test_a_fingerprint_has_the_highest_lead_of_every_quarter_second(seed, pieces):
    fingerprint, frames = Fingerprint.empty(), list(random_frames(seed, pieces))
    for frame, samples in frames:
        fingerprint.add(frame, samples)
    whole = np.concatenate([frame.samples_uv for frame, _ in frames])
    indices = np.arange(125, 7 + len(whole), 125)
    assert fingerprint.indices[: fingerprint.count].tolist() == indices.tolist()
    expected = np.fmax.reduce(whole[indices - 7], axis=1)
    np.testing.assert_array_equal(fingerprint.values_uv[: fingerprint.count], expected)


def test_a_session_may_change_its_encoding_and_its_order_of_leads():
    counts = np.tile(np.rint(real_ecg() / 2), (2, 1))
    plain, mixed = Monitor("a"), Monitor("a")
    expected, found = [], []
    for second in range(20):
        index, rows = 500 * second, counts[500 * second : 500 * second + 500]
        expected += plain.push(frame_of(rows, 2.0, index, TWELVE_LEADS))
        rows, gains = [(rows, 2.0), (2 * rows, None), (-2 * rows, [-1.0] * 12)][second % 3]
        order = slice(None, None, -1 if second % 2 else 1)
        found += mixed.push(frame_of(rows[:, order], gains, index, TWELVE_LEADS[order]))
    assert len(expected) == 2 and found == expected


def test_counts_are_saved_at_half_the_size_of_microvolts():
    sizes = []
    for gains in (1.0, None):
        monitor = Monitor("a")
        monitor.push(frame_of(real_ecg(), gains, leads=TWELVE_LEADS))
        sizes.append(len(monitor.save()))
    assert abs(sizes[1] - sizes[0] - 2 * real_ecg().size) < 200
