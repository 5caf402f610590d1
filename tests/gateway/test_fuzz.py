"""Seeded mutations of the gateway's inputs. `ECG_FUZZ_S` sets the seconds for each parser."""

import logging
import os
import random
import time
from contextlib import suppress
from itertools import count

import numpy as np
import pytest

from ecg_gateway import pmd
from ecg_gateway.framing import Sensor, Session
from ecg_gateway.lines import LineParser
from ecg_gateway.notices import Notices
from ecg_gateway.polar import Strap
from streamer.protocol.frames import read_frame
from tests.gateway.support import Recorder, ecg_packet

TEXT = 'boot\nI,II\n1,-2.5\r\n!\n,3\nbattery 80\n"4";5,5\nsymptom ow\na:1 b:2e3\n# x\nnan\t7\n'
PIECES = [b"\n", b"\r", b",", b";", b"e99", b"\xff\xfe", b"\0", b"-", b"9" * 40, b" " * 5000]


@pytest.fixture(autouse=True)
def no_log(caplog):
    caplog.set_level(logging.ERROR, "ecg_gateway")


def chances():
    deadline = time.monotonic() + float(os.environ.get("ECG_FUZZ_S", 2))
    for seed in count():
        yield random.Random(seed)
        if time.monotonic() > deadline:
            return


def mutated(data, chance):
    data = bytearray(data)
    for _ in range(chance.randrange(6)):
        at = chance.randrange(len(data) + 1)
        new = chance.choice([chance.randbytes(1), chance.randbytes(8), chance.choice(PIECES), b""])
        data[at : at + chance.choice([0, 1, len(new), 20])] = new
    return bytes(data)


@pytest.mark.timeout(0)
def test_any_text_gives_valid_frames_however_it_is_cut():
    for chance in chances():
        data = mutated(TEXT.encode(chance.choice(["utf-8", "utf-8", "utf-16"])), chance)
        whole, pieces = Recorder(), Recorder()
        for recorder, size in ((whole, len(data) + 1), (pieces, chance.randint(1, 50))):
            parser = LineParser(recorder, ["I", "II"])
            for first in range(0, len(data), size):
                parser.feed(data[first : first + size])
            parser.finish()
        assert pieces.holds(whole.rows) and pieces.calls == whole.calls, data
        session = Session(Sensor(100, ("I", "II"), 1.0, None), 0)
        frames = session.cut(np.array(whole.rows).reshape(-1, 2), (), None)
        assert sum(len(read_frame(each.payload).counts) for each in frames) == len(whole.rows)


@pytest.mark.timeout(0)
def test_no_packet_makes_a_gap_longer_than_the_wait_for_it():
    others = {pmd.HEART_RATE: b"\x16<", pmd.BATTERY_LEVEL: b"P", pmd.CONTROL_POINT: b"\xf0\2\0\0"}
    for chance in chances():
        strap = Strap(recorder := Recorder(), Notices())
        for number in range(10):
            packet = ecg_packet(number)
            head = mutated(packet[:13], chance) if chance.random() < 0.5 else packet[:13]
            strap.take(pmd.DATA, head + mutated(packet[13:], chance), number / 2)
            characteristic, data = chance.choice(list(others.items()))
            with suppress(ConnectionError):
                strap.take(characteristic, mutated(data, chance), number / 2)
        assert all(-(2**23) <= value < 2**23 for value in recorder.rows)
        for _, name, *values in recorder.calls:
            assert name != "skip" or 0 < values[0] < 15 * pmd.FS_HZ
            assert name != "report_battery" or 0 <= values[0] <= 100
