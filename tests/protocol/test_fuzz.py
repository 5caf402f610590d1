"""Whatever bytes come, a decoder refuses them in words, or gives what the monitor can take."""

import json
from dataclasses import asdict

import msgpack
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import Command, Monitor, Profile, ProtocolError, decode_frame
from streamer.protocol.control import decode_command, decode_profile
from streamer.protocol.errors import CODES
from streamer.protocol.events import to_json

FRAME = {"v": 1, "session": "a", "index": 7, "fs": 250.5, "leads": ["ii", "vx"], "time_us": 10**15}
FRAME |= {"uv_per_lsb": [2, -0.5], "highpass_hz": 0.5, "last": True}
PROFILE = {"patient": "é", "age": 61.5, "sex": "f", "lvef": 55, "muted": ["st_episode"]}
PROFILE |= {"utc_offset_min": -300, "st_threshold_uv": 150}
SEEDS = {
    Monitor.push: [
        msgpack.packb(FRAME | {"format": "f32", "samples": bytes(range(24))}),
        json.dumps(FRAME | {"samples": [[1, 2.5], [None, -3]]}).encode(),
    ],
    Monitor.set_profile: [json.dumps(PROFILE).encode()],
    Monitor.execute: [b'{"command": "acknowledge", "alert": "a", "by": "b"}'],
}
DECODERS = dict(zip(SEEDS, (decode_frame, decode_profile, decode_command), strict=True))
TOKENS = (b"9" * 19, b"9" * 5000, b"e308", b"e-320", b"-", b"NaN", b"[]", b"{}", b"\\ud800", b"\0")
TOKENS += (b"\xcf" + b"\xff" * 8, b"\xdb\xff\xff\xff\xff", b"\xd6\xff", b"\xc7\x00\x01", b"\x90")
TEXT = st.text(min_size=1, max_size=20)


@st.composite
def mutated(draw):
    use = draw(st.sampled_from(list(SEEDS)))
    payload = bytearray(draw(st.sampled_from(SEEDS[use])))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(payload)))
        patch = draw(st.binary(max_size=2) | st.sampled_from(TOKENS))
        payload[start : start + draw(st.integers(0, 2))] = patch
    return use, bytes(payload)


@settings(max_examples=3000)
@given(mutated() | st.tuples(st.sampled_from(list(SEEDS)), st.binary()))
def test_any_bytes(case):
    use, payload = case
    monitor = Monitor("a")
    try:
        use(monitor, DECODERS[use](payload))
    except ProtocolError as error:
        assert error.code in CODES and 0 < len(to_json({"": error.message})) < 1000
    assert Monitor.restore(monitor.save()).patient == monitor.patient


@given(
    st.builds(
        Profile,
        patient=st.none() | TEXT,
        age=st.none() | st.floats(0, 120),
        sex=st.none() | TEXT,
        lvef=st.none() | st.floats(0, 100),
        utc_offset_min=st.none() | st.integers(-720, 840),
        st_threshold_uv=st.none() | st.floats(1, 1000),
        muted=st.lists(TEXT, max_size=4).map(tuple),
    ),
    st.builds(Command, st.just("acknowledge"), TEXT, st.none() | TEXT),
    st.booleans(),
)
def test_profiles_and_commands_survive_the_wire(profile, command, escaped):
    for value, decode in ((profile, decode_profile), (command, decode_command)):
        assert decode(json.dumps(asdict(value), ensure_ascii=escaped).encode()) == value
