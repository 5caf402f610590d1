"""The archive's size, and how fast it is read: `python -m benchmarks.archive DATA/ptbdb`.

First each record's 12 leads, at 500 Hz, go through a worker into an archive. Then their chunks are
repeated to fill a stay of 7 days, which a real service reads over HTTP.
"""

import argparse
import random
import time
from http.client import HTTPConnection
from itertools import cycle
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from msgspec.structs import replace

from streamer import encode_frame, open_recording
from streamer.archive.buffer import Part, _make_file
from streamer.archive.names import SIGNAL
from streamer.archive.spans import ALWAYS
from streamer.archive.storage import Folder
from streamer.protocol.events import DAY_S, format_time
from tests.archive.bed import Bed
from tests.brokers import Peer, Served
from tests.support import frames_of

FS, CHUNK_S, FILE_S, DAYS = 500, 5, 70, 7


def measure_size(database, folder):
    """Print the size, and return the chunks of full length."""
    shares, total_bytes, raw_bytes, chunks = [], 0, 0, []
    for number, path in enumerate(sorted(database.rglob("*.hea"))):
        bed, signal = Bed(folder / str(number)), open_recording(path).load()[::2, :12]
        for frame in frames_of(signal):
            bed.send("frames", encode_frame(frame, uv_per_lsb=0.5))
        size = sum(size for _, size in bed.storage.sizes())
        shares.append(size / (2 * signal.size))
        total_bytes, raw_bytes = total_bytes + size, raw_bytes + 2 * signal.size
        chunks += [
            c for c in bed.stay().reader.signal(ALWAYS) if c.header.n_samples == FS * CHUNK_S
        ]
    print(
        f"{len(shares)} records, with their results: {total_bytes / raw_bytes:.1%} of their "
        f"16-bit size (from {min(shares):.1%} to {max(shares):.1%})"
    )
    return chunks


def fill(storage, chunks, start_s):
    source = cycle(chunks)
    for first_s in range(0, DAYS * DAY_S, FILE_S):
        parts = []
        for at_s in range(first_s, first_s + FILE_S, CHUNK_S):
            chunk, unix_s = next(source), start_s + at_s
            header = replace(chunk.header, index=at_s * FS, unix_s=unix_s, is_dated=True)
            parts.append(
                Part(
                    kind=2,
                    stay=0,
                    session="s",
                    unix_s=(unix_s, unix_s + CHUNK_S),
                    session_s=(at_s, at_s + CHUNK_S),
                    arrived=time.time(),
                    content=chunk._replace(header=header).to_record().encode(),
                )
            )
        storage.write(*_make_file("bed", parts, SIGNAL))


def download(service, query):
    """Return the seconds, the bytes, and the main process's peak memory in MB."""
    client, process = HTTPConnection("127.0.0.1", service.http), psutil.Process(service.process.pid)
    started, size, peak = time.perf_counter(), 0, 0
    client.request("GET", f"/api/devices/bed/ecg?{query}")
    response = client.getresponse()
    assert response.status == 200, response.read()
    while piece := response.read(1 << 20):
        size, peak = size + len(piece), max(peak, process.memory_info().rss)
    return time.perf_counter() - started, size, peak / 2**20


def measure_reading(service, start_s):
    def by_clock(at_s, length_s):
        return "from={}&to={}".format(
            *(format_time((start_s + at_s + s) * 1e6) for s in (0, length_s))
        )

    def by_session(at_s, length_s):
        return f"session=s&from_s={at_s}&to_s={at_s + length_s}"

    chance = random.Random(0)
    for name, span in ("the clock", by_clock), ("session", by_session):
        places = (chance.randrange(DAYS * DAY_S - 10) for _ in range(50))
        times_s = [download(service, span(at_s, 10))[0] for at_s in places]
        print(f"10 s by {name}: median {median(times_s):.3f} s, longest {max(times_s):.3f} s")
    for form in ("edf", "wfdb"):
        for hours in (1, 24):
            taken_s, size, peak_mb = download(
                service, f"{by_clock(DAY_S, hours * 3600)}&format={form}"
            )
            print(f"{hours} h as {form}: {size >> 20} MB in {taken_s:.0f} s, peak {peak_mb:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", type=Path)
    with TemporaryDirectory() as name:
        folder, start_s = Path(name), round(time.time()) - DAYS * DAY_S - 60
        chunks = measure_size(parser.parse_args().database, folder)
        service = Served(folder, "--state", folder / "state").wait_until_ready()
        try:
            peer = Peer(service.port)
            window = np.vstack([chunk.samples_uv() for chunk in chunks[:2]])
            peer.stream("bed", frames_of(window, session="now"))
            peer.wait("bed", "results")
            peer.close()
            fill(Folder(folder / "state" / "archive"), chunks, start_s)
            measure_reading(service, start_s)
        finally:
            service.stop()


if __name__ == "__main__":
    main()
