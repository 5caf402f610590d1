"""Reading lines from standard input or from a serial port."""

import os
import sys
import time
from collections.abc import Sequence

from ecg_gateway.gateway import Gateway
from ecg_gateway.lines import LineParser
from ecg_gateway.notices import Notices
from ecg_gateway.spool import GatewayError

_READ_BYTES = 16 << 10  # what a kill can lose of fast input: it is read, but not yet spooled
_SERIAL_WAIT_S, _REOPEN_S, _SILENT_S = 0.05, 1.0, 3.0
_RATE_SPAN_S, _RATE_TOLERANCE = 10.0, 0.02


def read_standard_input(gateway: Gateway, leads: Sequence[str]) -> None:
    """Read to the end. Raises `GatewayError` if there was more than a header, but no sample."""
    parser = LineParser(gateway, leads)
    while sys.stdin and (data := os.read(sys.stdin.fileno(), _READ_BYTES)):
        parser.feed(data)
    parser.finish()
    if parser.n_passed_over > 1 and not parser.n_samples:
        raise GatewayError(
            f"none of the {parser.n_passed_over} lines is {len(leads)} number(s), "
            "one for each of --leads"
        )


class RateCheck:
    """Warns if samples do not come at the stated rate, which makes every heart rate wrong."""

    def __init__(self, fs_hz: float, notices: Notices) -> None:
        self._fs_hz, self._notices = fs_hz, notices
        self._start: tuple[float, int] | None = None

    def note(self, now_s: float, n_samples: int) -> None:
        """Take the number of samples that have come until `now_s`."""
        if self._start and (span_s := now_s - self._start[0]) >= _RATE_SPAN_S:
            rate_hz, self._start = (n_samples - self._start[1]) / span_s, None
            if abs(rate_hz / self._fs_hz - 1) > _RATE_TOLERANCE:
                self._notices.warn(
                    "rate",
                    f"{rate_hz:.1f} samples come each second, but --fs is {self._fs_hz:g}, so "
                    "heart rates will be wrong. Check --fs, and that --baud is fast enough",
                )
        if n_samples and not self._start:
            self._start = now_s, n_samples


def read_serial_port(
    gateway: Gateway, leads: Sequence[str], fs_hz: float, port: str, baud: int
) -> None:
    """Read until interrupted. A port that is absent or unplugged is opened again."""
    import serial

    notices = Notices()
    while True:
        try:
            with serial.serial_for_url(port, baud, timeout=_SERIAL_WAIT_S) as link:
                notices.resolve("port", f"reading {port}")
                while True:
                    parser, rate = LineParser(gateway, leads), RateCheck(fs_hz, notices)
                    parser.feed(b"#")  # the first line may lack its start, so make it a comment
                    heard_at = time.monotonic()
                    while time.monotonic() - heard_at < _SILENT_S:
                        if data := link.read(max(1, link.in_waiting)):
                            heard_at = time.monotonic()
                            parser.feed(data)
                            rate.note(heard_at, parser.n_samples)
                    notices.warn("silent", f"nothing comes from {port}")
                    gateway.end_session()
        except OSError as error:
            notices.warn("port", f"cannot read {port}, and will keep trying: {error}")
        gateway.end_session()
        time.sleep(_REOPEN_S)
