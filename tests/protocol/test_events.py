"""The bytes of an event's message."""

import json
import math
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pytest

from streamer.protocol.events import Beats, Driver, Hrv, Quality, Result, encode_event, to_json

RESULT = Result(
    device="bed-7",
    session="a",
    start_s=5.0,
    end_s=15.0,
    time="2026-01-01T00:00:15Z",
    quality=Quality(ok=True, bad_leads=("V1",)),
    heart_rate_bpm=61.5,
    rhythm="sinus",
    beats=Beats((5.1, 6.0), (5.16, None), (5.4, None), (5.06, None), ("N", "V")),
    pauses_s=((6.0, 9.25),),
    st_uv={"II": -12.5, "features": 0.0},
    score=0.0001,
    positive=False,
    explanation=(Driver("q_wave", ("III",), 0.5),),
    cdg={"thi": 0.1234},
)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"features": {}},
        {"features": {"a": math.nan, "b": -math.inf, "c": 1 / 3}},
        {"session": 'é "\\\n\N{GRINNING FACE}'},
        {"session": "\ud800"},
        {"score": np.float64(0.25)},
        {"st_uv": MappingProxyType({"I": 1.0})},
    ],
)
def test_a_results_bytes_are_those_of_its_message(changes):
    result = replace(RESULT, **changes)
    assert encode_event(result) == to_json(result.to_dict()).encode("ascii")


def test_very_small_and_large_numbers_keep_their_values():
    features = {"a": 1.234e-5, "b": 5e-324, "c": 1e16, "d": 1.7e308}
    assert json.loads(encode_event(replace(RESULT, features=features)))["features"] == features


def test_other_events_are_encoded_too():
    hrv = Hrv(
        device="d", session="s", start_s=0.0, end_s=300.0, time=None, parameters=None, reason="x"
    )
    assert encode_event(hrv) == (
        b'{"v":1,"type":"hrv","device":"d","session":"s","start_s":0.0,"end_s":300.0,"time":null,'
        b'"parameters":null,"reason":"x"}'
    )
