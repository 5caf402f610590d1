import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamer import Frame, Profile, ProtocolError, decode_frame, encode_frame
from streamer.protocol.control import decode_command, decode_profile
from streamer.protocol.events import format_time

GOOD = {
    "v": 1,
    "session": "a",
    "index": 0,
    "fs": 250,
    "leads": ["ii", "vx"],
    "uv_per_lsb": [2, -0.5],
    "samples": [[1, 2], [None, -32768]],
}
ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=8,
)


@pytest.mark.parametrize("encode", [msgpack.packb, lambda d: b" " + json.dumps(d).encode()])
def test_rows_are_scaled_and_missing_samples_are_nan(encode):
    frame = decode_frame(encode(GOOD | {"unknown": {"key": 1}}))
    assert frame.leads == ("II", "X")
    np.testing.assert_array_equal(frame.samples_uv, [[2, -1], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("kind", "dtype", "missing"),
    [(None, "<i2", -(2**15)), ("i32", "<i4", -(2**31)), ("f32", "<f4", np.nan)],
)
def test_binary_formats(kind, dtype, missing):
    samples = np.array([[3, 4], [missing, -6]], dtype).tobytes()
    frame = decode_frame(msgpack.packb(GOOD | {"format": kind, "samples": samples}))
    np.testing.assert_array_equal(frame.samples_uv, [[6, -2], [np.nan, 3]])


@given(
    arrays(
        np.float32,
        st.tuples(st.integers(0, 20), st.integers(1, 16)),
        elements=st.floats(-30_000, 30_000, width=32) | st.just(np.nan),
    ),
    st.integers(0, 2**62),
    st.floats(100, 2000),
)
def test_round_trip(samples, index, fs):
    leads = [f"L{n}" for n in range(samples.shape[1])]
    frame = Frame(session="é", index=index, fs_hz=fs, leads=leads, samples_uv=samples, last=True)
    back = decode_frame(encode_frame(frame))
    assert (back.session, back.index, back.fs_hz, back.last) == ("é", index, fs, True)
    np.testing.assert_array_equal(back.samples_uv, samples)
    np.testing.assert_allclose(decode_frame(encode_frame(frame, 2)).samples_uv, samples, atol=1.001)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("v", v) for v in (2, True, None)],
        *[("session", v) for v in ("", "x" * 65, 7)],
        *[("index", v) for v in (-1, 1.5, True, 2**64 - 1)],
        *[("fs", v) for v in (99, 2001, float("nan"), "500")],
        *[
            ("leads", v)
            for v in ([], ["I", "i"], ["X", "vx"], "II", [1, 2], list("abcdefghijklmnopq"))
        ],
        *[("uv_per_lsb", v) for v in (0, float("inf"), [1], None)],
        *[("samples", v) for v in ([[1]], [[1, "2"]], [1, 2], b"123", "text", [[True, 1]])],
        ("format", "u8"),
        ("last", "yes"),
        ("time_us", "noon"),
        ("highpass_hz", -1),
    ],
)
def test_a_bad_field_is_named(key, value):
    with pytest.raises(ProtocolError, match=f"'{key}"):
        decode_frame(msgpack.packb(GOOD | {key: value}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fs": None}, "'fs' must be a number from 100 to 2000, but is missing"),
        ({"highpass_hz": "\ud800"}, "'highpass_hz' must be a number from 0 to 2000"),
        ({"format": "\ud800"}, "'format' must be i16, i32 or f32"),
        ({"samples": [[1, 2], [3]]}, "'samples[1]' must be a row of 2 numbers, but is [3]"),
        ({"samples": [[1, 10**400]]}, "'samples[0]' must be a row of 2 numbers"),
        ({"samples": [[1, "\ud800"]]}, "of 2 numbers"),
    ],
)
def test_a_refusal_says_what_is_expected(change, message):
    with pytest.raises(ProtocolError) as refusal:
        decode_frame(json.dumps(GOOD | change).encode())
    assert refusal.value.code == "invalid_field" and message in refusal.value.message


def test_unusual_but_valid_input_is_accepted():
    odd = GOOD | {"session": "\ud800", "\udfff": 1, "last": None, "samples": [[np.nan, np.inf]]}
    for encoding in ("utf-8-sig", "utf-16-le"):
        frame = decode_frame(json.dumps(odd).encode(encoding))
        assert (frame.session, frame.last) == ("\ud800", False)
        assert np.isnan(frame.samples_uv).all()
    assert decode_frame(msgpack.packb(GOOD | {7: "a key that is no text"})).fs_hz == 250
    profile = decode_profile('{"patient": 4711, "sex": "", "muted": null}'.encode("utf-16"))
    assert profile == Profile(patient="4711")


def test_a_frame_takes_numpy_numbers_but_no_other_kinds():
    rest = {"session": "a", "leads": ["I"], "samples_uv": [[1]]}
    frame = Frame(index=np.int64(5), fs_hz=np.float32(250), **rest)
    assert (repr(frame.index), repr(frame.fs_hz)) == ("5", "250.0")
    for fs_hz in (Decimal(250), Fraction(10**400), np.array(250), np.float32("nan")):
        with pytest.raises(ProtocolError, match="'fs' must be a number"):
            Frame(index=0, fs_hz=fs_hz, **rest)


@pytest.mark.parametrize(
    ("payload", "code"),
    [
        (b"", "malformed"),
        (b"[" * 100_000, "malformed"),
        (b"\x91" * 100_000, "malformed"),
        (b"\xdd\xff\xff\xff\xff", "malformed"),
        (b"{\xff", "malformed"),
        (b"{" + b" " * (1 << 20), "too_large"),
        (msgpack.packb(GOOD | {"samples": bytes(4 * 250 * 61)}), "too_large"),
    ],
    ids=range(7),
)
def test_broken_payloads(payload, code):
    with pytest.raises(ProtocolError) as refusal:
        decode_frame(payload)
    assert refusal.value.code == code


@given(st.sampled_from([*GOOD, "format", "last", "time_us", "highpass_hz"]), ANYTHING)
def test_any_value_gives_a_frame_or_a_refusal(key, value):
    for payload in (msgpack.packb(GOOD | {key: value}), json.dumps(GOOD | {key: value}).encode()):
        with suppress(ProtocolError):
            assert not np.isinf(decode_frame(payload).samples_uv).any()


@given(st.sampled_from(["patient", "age", "sex", "muted", "command", "alert", "by"]), ANYTHING)
def test_any_value_gives_a_profile_or_command_or_a_refusal(key, value):
    payload = json.dumps({"command": "acknowledge", "alert": "a", key: value}).encode()
    with suppress(ProtocolError):
        assert all(isinstance(kind, str) for kind in decode_profile(payload).muted)
    with suppress(ProtocolError):
        assert isinstance(decode_command(payload).alert, str)


@given(arrays("<i2", (7, 2)), st.sampled_from([1, 0.5, -2.44140625, 4.88, 1e-12, 1e36]))
def test_binary_counts_give_the_same_samples_as_rows(counts, gain):
    binary, rows = (
        decode_frame(msgpack.packb(GOOD | {"uv_per_lsb": gain, "samples": samples})).samples_uv
        for samples in (counts.tobytes(), counts.tolist())
    )
    np.testing.assert_array_equal(binary, rows)
    assert np.isnan(binary[counts == -32768]).all()


@given(st.integers(-6 * 10**13, 2 * 10**14), st.sampled_from([1, 1000]))
def test_times_are_written_as_the_standard_library_does(ms, unit):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=ms // unit * unit)
    text = moment.isoformat(timespec="milliseconds").replace("+00:00", "Z").replace(".000", "")
    assert format_time(ms // unit * unit * 1000) == text
