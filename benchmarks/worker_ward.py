"""Many 12-lead devices on one worker, with no broker and no disk, faster than real time.

This stands in for the main process: it hands over 1 s frames, asks for files and checkpoints when
the service would, and confirms each file. As in the load test, receipts are asked for every 5 s.
"""

import csv
import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import msgpack
import numpy as np
from scipy.signal import resample_poly

import streamer
from streamer.protocol.leads import TWELVE_LEADS
from streamer.service.messages import Entry, EntryKind
from streamer.service.scheduling.holding import HeldFrames
from streamer.service.scheduling.queue import ARCHIVE_AHEAD_S
from streamer.service.worker.archiving.requests import ArchiveWork
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.checkpoint_times import checkpoint_due_at
from streamer.service.worker.work import WorkItem, WorkResult

FS_HZ, LOOP_S, N_RECORDS = 500, 300, 16
START_UNIX_S = 1_800_000_000.0
RECEIPT_S, BURST_S = 5, 15


def load_signals(data: Path) -> list[np.ndarray]:
    """Return endless signals as (samples, 12) in µV, from PTB-XL and the Noise Stress Test.

    A quarter of the records have ectopic beats. Each is repeated for five minutes, under real
    wander and muscle noise, with one burst of electrode motion.
    """
    with (data / "ptbxl" / "ptbxl_database.csv").open() as table:
        rows = list(csv.DictReader(table))
    ectopic = [row for row in rows if "'PVC'" in row["scp_codes"] or "'PAC'" in row["scp_codes"]]
    chosen = ectopic[: N_RECORDS // 4] + [row for row in rows if row not in ectopic]
    noises = {
        name: resample_poly(streamer.open_recording(data / f"nstdb/{name}.hea").load(), 25, 18)
        for name in ("bw", "ma", "em")
    }
    chance, signals = np.random.default_rng(0), []
    for row in chosen[:N_RECORDS]:
        record = streamer.open_recording(data / "ptbxl" / f"{row['filename_hr']}.hea")
        beats = _whole_beats(record.select(TWELVE_LEADS).load())
        signal = np.tile(beats, (LOOP_S * FS_HZ // len(beats), 1))
        signal += _noise(noises, len(signal), chance)
        signals.append(np.rint(signal).astype("<i2"))
    return signals


def _whole_beats(signal: np.ndarray) -> np.ndarray:
    """Cut and tilt a record, so that its end joins its start."""
    r_s = streamer.analyze(signal, fs_hz=FS_HZ, leads=TWELVE_LEADS, unit="uV").results[0].beats.r_s
    first, *_, last = (round((r - 0.25) * FS_HZ) for r in r_s if r > 0.25)
    return signal[first:last] - np.linspace(signal[first], signal[last], last - first)


def _noise(noises: dict[str, np.ndarray], length: int, chance: np.random.Generator) -> np.ndarray:
    def eight_leads(name: str) -> np.ndarray:
        starts = chance.integers(len(noises[name]) - length, size=4)
        noise = np.hstack([noises[name][start : start + length] for start in starts])
        return noise - np.linspace(noise[0], noise[-1], length)

    burst = np.zeros((length, 1))
    burst[: BURST_S * FS_HZ, 0] = np.hanning(BURST_S * FS_HZ)
    burst = np.roll(burst, chance.integers(length))
    noise = 0.2 * eight_leads("bw") + 0.15 * eight_leads("ma") + burst * eight_leads("em")
    one, two = noise[:, :1], noise[:, 1:2]
    limbs = [one, two, two - one, -(one + two) / 2, one - two / 2, two - one / 2]
    return np.hstack([*limbs, noise[:, 2:]])


@dataclass
class Device:
    name: str
    signal: np.ndarray
    first_sample: int
    index: int = 0
    done: int = 0
    held: HeldFrames = field(default_factory=HeldFrames)
    checkpoint_at: float = 0.0
    has_closed: bool = False
    written: tuple[str, ...] = ()

    def next_frame(self, now: float) -> bytes:
        first = (self.first_sample + self.index) % len(self.signal)
        counts = self.signal.take(np.arange(first, first + FS_HZ), axis=0, mode="wrap")
        header = {"v": 1, "session": "s", "index": self.index, "fs": FS_HZ, "uv_per_lsb": 1.0}
        header |= {"time_us": round((now - 1) * 1e6), "leads": TWELVE_LEADS}
        self.index += FS_HZ
        header |= {} if self.index % (RECEIPT_S * FS_HZ) else {"receipt": True}
        return msgpack.packb(header | {"samples": counts.tobytes()})

    def plan_checkpoint(self, now: float) -> None:
        self.checkpoint_at, self.has_closed = checkpoint_due_at(self.name, now), False

    def work_item(self, entry: Entry) -> WorkItem:
        now = entry.at
        wants_checkpoint = self.has_closed and now >= self.checkpoint_at
        is_closing = not self.has_closed and now + ARCHIVE_AHEAD_S >= self.checkpoint_at
        self.has_closed |= is_closing
        return WorkItem(
            device=self.name,
            entries=[*self.held.take(), entry],
            done=self.done,
            wants_checkpoint=wants_checkpoint,
            archive=ArchiveWork(now, written=self.written, closing="due" if is_closing else None),
        )


@dataclass
class Ward:
    """`totals` counts messages by channel, checkpoints and files, and the bytes of the last two."""

    worker: BatchProcessor
    signals: list[np.ndarray]
    n_devices: int
    now: float = START_UNIX_S
    seq: int = 0
    devices: dict[str, Device] = field(default_factory=dict)
    totals: Counter[str] = field(default_factory=Counter)

    def run(self, seconds: int) -> None:
        for _ in range(seconds):
            items = self.next_second()
            self.commit([self.worker.process(item) for item in items])

    def next_second(self) -> list[WorkItem]:
        """Each device sends a frame. They all start within five seconds, which is one hop."""
        self.now += 1
        n_started = int(self.n_devices * min(self.now - START_UNIX_S, 5) / 5)
        for number in range(len(self.devices), n_started):
            signal, name = self.signals[number % len(self.signals)], f"bed-{number}"
            self.devices[name] = Device(name, signal, number * 37 * FS_HZ)
            self.devices[name].plan_checkpoint(self.now)
        items, now = [], self.now
        for device in self.devices.values():
            self.seq += 1
            entry = Entry(self.seq, device.name, EntryKind.FRAME, now, device.next_frame(now))
            if not device.held.holds(entry, len(entry.payload), now):
                items.append(device.work_item(entry))
        self.totals.update(device_s=len(self.devices))
        return items

    def commit(self, results: list[WorkResult]) -> None:
        for result in results:
            assert not result.refusals, result.refusals
            device, files = self.devices[result.device], result.archive.files
            device.done, device.written = result.done, tuple(file.key for file in files)
            if result.next_window:
                device.held.expect(result.next_window, math.inf)
            if result.checkpoint:
                device.plan_checkpoint(self.now)
                self.totals.update(checkpoints=1, checkpoint_bytes=len(result.checkpoint))
            self.totals.update(message.channel for message in result.messages)
            self.totals.update(files=len(files), file_bytes=sum(len(f.content) for f in files))
