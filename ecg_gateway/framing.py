"""Cutting a session's samples into frames, and joining frames again for backfill."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from ecg_gateway.spool import Spooled
from streamer.protocol.frames import VERSION

FRAME_S = 0.25
"""The length of a frame when samples come in real time."""

_LONGEST_FRAME_S = 5.0  # with 16 leads at 2 kHz, that is 640 kB of the protocol's 1 MiB
_MISSING_I16 = -(2**15)
_MUST_MATCH_TO_JOIN = ("session", "format", "uv_per_lsb", "lead_off")


@dataclass(frozen=True)
class Sensor:
    """What is the same in all of a gateway's frames."""

    fs_hz: float
    leads: tuple[str, ...]
    uv_per_count: float
    highpass_hz: float | None


@dataclass
class Session:
    """`start_us` is the Unix time of sample 0, and `index` the position of the next sample."""

    sensor: Sensor
    start_us: int
    index: int = 0
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def time_us(self, index: int) -> int:
        return self.start_us + round(index * 1e6 / self.sensor.fs_hz)

    def cut(
        self, counts: NDArray[np.float64], lead_off: Sequence[str], battery_pc: float | None
    ) -> Iterator[Spooled]:
        """Yield the frames for `counts` of (samples, leads), and advance `index`.

        A lead that is missing for a whole `FRAME_S` is reported as off, too.
        """
        step, leads = round(FRAME_S * self.sensor.fs_hz), self.sensor.leads
        longest = int(_LONGEST_FRAME_S * self.sensor.fs_hz)

        def leads_off(block: NDArray[np.float64]) -> list[str]:
            missing = np.ravel(np.isnan(block).all(axis=0)) & (len(block) > step // 2)
            return [n for n, gone in zip(leads, missing, strict=True) if gone or n in lead_off]

        blocks = (counts[first : first + step] for first in range(0, len(counts), step))
        for off, alike in groupby(blocks, leads_off):
            run = np.concatenate(list(alike))
            for first in range(0, len(run), longest):
                part = run[first : first + longest]
                yield self._frame(part, lead_off=off or None, battery_pc=battery_pc)
                self.index += len(part)

    def empty_frame(self, **flags: bool) -> Spooled:
        return self._frame(np.empty((0, len(self.sensor.leads))), **flags)

    def _frame(self, counts: NDArray[np.float64], **more: object) -> Spooled:
        document = {
            "v": VERSION,
            "session": self.name,
            "index": self.index,
            "time_us": self.time_us(self.index),
            "fs": self.sensor.fs_hz,
            "leads": self.sensor.leads,
            "highpass_hz": self.sensor.highpass_hz,
            "receipt": True,
            **_encode(counts, self.sensor.uv_per_count),
            **more,
        }
        payload = msgpack.packb({k: v for k, v in document.items() if v is not None})
        return Spooled(self.name, self.index, self.index + len(counts), payload)


def _encode(counts: NDArray[np.float64], uv_per_count: float) -> dict[str, object]:
    """Whole counts that fit go as `i16`, and any others as microvolts in `f32`."""
    present = counts[~np.isnan(counts)]
    if (np.abs(present) < -_MISSING_I16).all() and (present == np.rint(present)).all():
        samples = np.nan_to_num(counts, nan=_MISSING_I16).astype("<i2").tobytes()
        return {"format": "i16", "uv_per_lsb": uv_per_count, "samples": samples}
    with np.errstate(over="ignore"):
        samples = (counts * uv_per_count).astype("<f4").tobytes()
    return {"format": "f32", "uv_per_lsb": 1.0, "samples": samples}


def as_backfill(frames: Sequence[Spooled]) -> Iterator[tuple[list[Spooled], bytes]]:
    """Join consecutive frames, and yield each group with its payload, marked as backfill."""
    groups: list[tuple[list[Spooled], dict[str, Any]]] = []
    for frame in frames:
        document = msgpack.unpackb(frame.payload) | {"backfill": True}
        document.pop("battery_pc", None)
        if groups and _can_join(*groups[-1], frame, document):
            groups[-1][0].append(frame)
            groups[-1][1]["samples"] += document["samples"]
        else:
            groups.append(([frame], document))
    return ((group, msgpack.packb(document)) for group, document in groups)


def _can_join(
    group: list[Spooled], joined: dict[str, Any], frame: Spooled, document: dict[str, Any]
) -> bool:
    return (
        not (frame.is_empty or group[-1].is_empty)
        and frame.first_index == group[-1].end_index
        and frame.end_index - group[0].first_index <= _LONGEST_FRAME_S * document["fs"]
        and all(joined.get(key) == document.get(key) for key in _MUST_MATCH_TO_JOIN)
    )
