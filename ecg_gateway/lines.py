"""Parsing a stream of text with one sample a line."""

import codecs
import math
import re
from collections.abc import Sequence
from typing import Protocol

from numpy.typing import ArrayLike

from ecg_gateway.notices import Notices, log
from streamer.protocol.errors import quote

_LONGEST_LINE = 4096
_BOOT_LINES = 50  # more unreadable lines than this before the first sample are no boot noise
_LINE_END = re.compile(r"[\r\n]+")
_NUMBER = r"[-+]?(?:\d{1,30}(?:\.\d*)?|\.\d+)(?:[eE][-+]?[0-2]?\d)?"
_VALUE = re.compile(rf"(?:[A-Za-z]\w*[:=] *)?({_NUMBER})", re.ASCII)
_MISSING = ("", "!", "nan", "-nan", "na", "n/a", "null", "none")
_BATTERY = re.compile(r"#? *battery[ :=]+(\d{1,3}(?:\.\d+)?) *%?", re.I | re.ASCII)
_SYMPTOM = re.compile(r"#? *symptom(?:[ :=]+(.*))?", re.I)


class Receiver(Protocol):
    """The part of `Gateway` that the parser uses."""

    def push(self, samples: ArrayLike) -> None: ...
    def report_battery(self, battery_pc: float) -> None: ...
    def report_symptom(self, text: str | None = None) -> None: ...


class LineParser:
    """Takes bytes in pieces of any size, and hands on each line as soon as it is whole."""

    def __init__(self, receiver: Receiver, leads: Sequence[str]) -> None:
        self.n_samples = 0
        self.n_bad = 0
        """Unreadable lines that became missing samples."""
        self.n_passed_over = 0
        """Unreadable lines before the first sample."""
        self._receiver = receiver
        self._names = [name.lower() for name in leads]
        self._plain = re.compile(",".join([_NUMBER] * len(leads)), re.ASCII)
        self._missing = [math.nan] * len(leads)
        self._notices = Notices()
        self._decoder: codecs.IncrementalDecoder | None = None
        self._head, self._rest = b"", ""
        self._rows: list[list[float]] = []

    def feed(self, data: bytes) -> None:
        if self._decoder is None:
            data = self._head = self._head + data
            if data in (b"", b"\xff", b"\xfe"):
                return
            is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            self._decoder = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8")(
                "replace"
            )
        *lines, rest = _LINE_END.split(self._rest + self._decoder.decode(data))
        self._rest = rest[: _LONGEST_LINE + 1]
        for line in lines:
            if len(line) <= _LONGEST_LINE and self._plain.fullmatch(line):
                self._rows.append([float(value) for value in line.split(",")])
            else:
                self._take(line)
        self._push()

    def finish(self) -> None:
        """Take a last line that has no line end, and say how many were unreadable."""
        self._take(self._rest)
        self._rest = ""
        self._push()
        if self.n_bad:
            log.warning("%d of %d lines were unreadable", self.n_bad, self.n_samples)

    def _take(self, whole: str) -> None:
        line = whole.strip(" \ufeff\x1a")
        if len(whole) > _LONGEST_LINE:
            self._take_bad(whole)
        elif line == "!":
            self._rows.append(self._missing)
        elif (battery := _BATTERY.fullmatch(line)) and float(battery[1]) <= 100:
            self._push()
            self._receiver.report_battery(float(battery[1]))
        elif symptom := _SYMPTOM.fullmatch(line):
            self._push()
            self._receiver.report_symptom(symptom[1] or None)
        elif line and not line.startswith("#"):
            values = self._split(line)
            if (row := self._parse(values)) is not None:
                self._rows.append(row)
            elif [value.lower() for value in values] != self._names:
                self._take_bad(line)

    def _split(self, line: str) -> list[str]:
        if ";" in line:
            values = line.replace(",", ".").split(";")
        elif "," in line:
            values = line.split(",")
        else:
            values = line.split("\t") if "\t" in line else re.sub(r"([:=]) +", r"\1", line).split()
        values = [value.strip().strip('"') for value in values]
        has_final_separator = len(values) == len(self._names) + 1 and not values[-1]
        return values[:-1] if has_final_separator else values

    def _parse(self, values: list[str]) -> list[float] | None:
        if len(values) != len(self._names):
            return None
        row = []
        for value in values:
            if number := _VALUE.fullmatch(value):
                row.append(float(number[1]))
            elif value.lower() in _MISSING:
                row.append(math.nan)
            else:
                return None
        return row

    def _take_bad(self, line: str) -> None:
        fault = f"{quote(line)} is not {len(self._names)} number(s), one for each of --leads"
        if self.n_samples or self._rows:
            self.n_bad += 1
            self._rows.append(self._missing)
            self._notices.warn("bad", f"{fault}. Sent as missing: {self.n_bad} line(s) so far")
            return
        self.n_passed_over += 1
        if self.n_passed_over == 1:
            log.info("passing over what comes before the first sample: %s", quote(line))
        elif self.n_passed_over > _BOOT_LINES:
            self._notices.warn("none", f"no sample in {self.n_passed_over} lines: {fault}")

    def _push(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            self.n_samples += len(rows)
            self._receiver.push(rows)
