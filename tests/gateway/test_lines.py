"""Lines of text, and the serial port."""

import socket
import threading
import time
from math import nan

import pytest

from ecg_gateway import line_sources
from ecg_gateway.line_sources import RateCheck, read_serial_port
from ecg_gateway.lines import LineParser
from ecg_gateway.notices import Notices
from tests.gateway.support import Recorder


def parse(data, leads=("I", "II"), size=4096):
    parser = LineParser(recorder := Recorder(), leads)
    for first in range(0, len(data), size):
        parser.feed(data[first : first + size])
    parser.finish()
    return recorder, parser


@pytest.mark.parametrize("size", [1, 4096])
@pytest.mark.parametrize(
    "data",
    [
        b"1,-2.5\n3,4\n",
        b"\xef\xbb\xbf1, -2.5\r\n\r\n3,4",
        b"\xff\x00rst:0x1 boot\nI,II\n1\t-2.5\rI,II\n3 4\n",
        b'"1";"-2,5"\n# note\n3;4;\n',
        b"a:1,b:-25e-1\na: 3 b: +4\n",
        "1,-2.5\r\n3,4\r\n".encode("utf-16"),
    ],
)
def test_forms_of_the_same_samples(data, size):
    recorder, parser = parse(data, size=size)
    assert recorder.holds([[1, -2.5], [3, 4]]) and parser.n_bad == 0


def test_missing_and_bad_lines_keep_their_time(caplog):
    data = b"1,2\n!\n,3\nNaN,4\n5\n1,2,3\n1_0,inf\n" + b"7" * 100_000 + b"\n8,9\n"
    recorder, _ = parse(data)
    assert recorder.holds([[1, 2], [nan, nan], [nan, 3], [nan, 4], *[[nan, nan]] * 4, [8, 9]])
    assert "4 of 9 lines were unreadable" in caplog.text


def test_battery_and_symptoms_take_no_time():
    recorder, _ = parse(b"1\nbattery: 80%\n2\nsymptom chest pain\nSYMPTOM\n3\n", ["I"])
    assert recorder.holds([[1], [2], [3]])
    assert recorder.calls == [
        (1, "report_battery", 80),
        (2, "report_symptom", "chest pain"),
        (2, "report_symptom", None),
    ]


@pytest.mark.parametrize(("true_hz", "warns"), [(251, False), (200, True), (500, True)])
def test_a_wrong_rate_is_named(caplog, true_hz, warns):
    check = RateCheck(250, Notices())
    for second in range(30):
        check.note(second, true_hz * max(0, second - 3))
    assert (f"{true_hz}.0 samples come each second" in caplog.text) == warns


def test_a_port_is_opened_again_and_a_torn_first_line_is_dropped(monkeypatch):
    monkeypatch.setattr(line_sources, "_REOPEN_S", 0)
    recorder = Recorder()

    def end_session():
        if len(recorder.rows) > 2:
            raise KeyboardInterrupt

    def sensor():
        for data in (b"12\n513\n514\n", b"5\n516\n"):
            with server.accept()[0] as link:
                time.sleep(0.3)  # opening a port discards what has come
                link.sendall(data)

    recorder.end_session = end_session
    with socket.create_server(("127.0.0.1", 0)) as server, pytest.raises(KeyboardInterrupt):
        threading.Thread(target=sensor, daemon=True).start()
        port = f"socket://127.0.0.1:{server.getsockname()[1]}"
        read_serial_port(recorder, ["I"], 250, port, 115_200)
    assert recorder.holds([[513], [514], [516]])
