"""Many 12-lead devices on one worker, with no broker and no disk, faster than real time.

This stands in for the main process: it hands over 1 s frames that ask for receipts, asks for files
and checkpoints when the service would, and confirms each file.
"""

import csv
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import msgpack
import numpy as np
from scipy.signal import resample_poly

import streamer
from streamer.protocol.leads import TWELVE_LEADS
from streamer.service.messages import Entry, EntryKind
from streamer.service.worker.archiving.requests import ArchiveWork
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.checkpoint_times import checkpoint_due_at
from streamer.service.worker.work import WorkItem, WorkResult

FS_HZ, LOOP_S, N_RECORDS = 500, 300, 16
START_UNIX_S = 1_800_000_000
ARCHIVE_S = 3  # how long before a checkpoint the files are closed
BURST_S = 15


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
    checkpoint_at: float = 0.0
    written: tuple[str, ...] = ()

    def next_frame(self, now: float) -> bytes:
        first = (self.first_sample + self.index) % len(self.signal)
        counts = self.signal.take(range(first, first + FS_HZ), axis=0, mode="wrap")
        header = {"v": 1, "session": "s", "index": self.index, "fs": FS_HZ, "uv_per_lsb": 1.0}
        header |= {"time_us": round((now - 1) * 1e6), "leads": TWELVE_LEADS, "receipt": True}
        self.index += FS_HZ
        return msgpack.packb(header | {"samples": counts.tobytes()})

    def plan_checkpoint(self, now: float) -> None:
        self.checkpoint_at = checkpoint_due_at(self.name, now)


@dataclass
class Ward:
    """`totals` counts windows, alerts, checkpoints and files, and the bytes of the last two."""

    worker: BatchProcessor
    signals: list[np.ndarray]
    n_devices: int
    elapsed_s: int = 0
    seq: int = 0
    devices: list[Device] = field(default_factory=list)
    totals: Counter[str] = field(default_factory=Counter)

    def run(self, seconds: int) -> None:
        for _ in range(seconds):
            items = self.next_second()
            self.commit([self.worker.process(item) for item in items])

    def next_second(self) -> list[WorkItem]:
        """Return a work item for each device. They start within five seconds, which is one hop."""
        self.elapsed_s += 1
        now = START_UNIX_S + self.elapsed_s
        for number in range(len(self.devices), self.n_devices * min(self.elapsed_s, 5) // 5):
            signal = self.signals[number % len(self.signals)]
            self.devices.append(device := Device(f"bed-{number}", signal, number * 37 * FS_HZ))
            device.plan_checkpoint(now)
        return [self._work_item(device, float(now)) for device in self.devices]

    def commit(self, results: list[WorkResult]) -> None:
        for device, result in zip(self.devices, results, strict=True):
            assert not result.refusals, result.refusals
            files = result.archive.files if result.archive else ()
            device.done, device.written = result.done, tuple(file.key for file in files)
            if result.checkpoint:
                device.plan_checkpoint(START_UNIX_S + self.elapsed_s)
                self.totals.update(checkpoints=1, checkpoint_bytes=len(result.checkpoint))
            self.totals.update(message.channel for message in result.messages)
            self.totals.update(files=len(files), file_bytes=sum(len(f.content) for f in files))
            self.totals.update(device_s=1)

    def _work_item(self, device: Device, now: float) -> WorkItem:
        self.seq += 1
        closing = "due" if 0 <= now + ARCHIVE_S - device.checkpoint_at < 1 else None
        return WorkItem(
            device=device.name,
            entries=[Entry(self.seq, device.name, EntryKind.FRAME, now, device.next_frame(now))],
            done=device.done,
            wants_checkpoint=now >= device.checkpoint_at,
            archive=ArchiveWork(now, written=device.written, closing=closing),
        )
