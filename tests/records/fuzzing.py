"""Open damaged copies of small valid files, under a cap on memory, and print what goes wrong.

    python -m tests.records.fuzzing SECONDS [--seed N] [SAMPLE...]

The seconds are shared among the samples. A copy must be read as it describes itself, or be refused
with a `RecordError`, within the time and the memory. Each that is not is kept, and named.
"""

import argparse
import faulthandler
import importlib
import itertools
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import psutil

from streamer.records.opening import open_recording
from streamer.records.recording import RecordError

MORE_MEMORY_BYTES = 1 << 30
LONGEST_CPU_S = 15
MOST_VALUES_READ = 2_000_000
NUMBERS = [b"0", b"-1", b"1", b"1e308", b"1e-300", b"nan", b"inf", b"65536", b"999999999999", b""]
WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\xff\x7f", b"\1\0"]


class TooSlow(BaseException):
    pass


def all_samples():
    names = sorted(path.stem for path in (Path(__file__).parent / "samples").glob("[!_]*.py"))
    modules = (importlib.import_module(f"tests.records.samples.{name}") for name in names)
    return {name: write for module in modules for name, write in module.SAMPLES.items()}


def damaged(original, dice):
    data = bytearray(original)
    for _ in range(dice.choice((1, 1, 1, 2, 4, 16))):
        at = dice.randrange(1 + min(len(data), dice.choice((300, 2000, len(data)))))
        length = dice.choice((1, 2, 8, 100, 3000))
        match dice.randrange(8):
            case 0 | 1:
                data[at : at + 1] = dice.randbytes(1)
            case 2:
                word = dice.choice(WORDS)
                data[at : at + len(word)] = word
            case 3 | 4 if number := re.compile(rb"[\d.]+ *").search(data, at):
                new = dice.choice(NUMBERS)  # a field of fixed width must keep it
                width = len(number[0])
                data[slice(*number.span())] = dice.choice((new, new.ljust(width)[:width]))
            case 5:
                del data[at : at + length]
            case 6:
                data[at:at] = data[at : at + length] * dice.choice((1, 2, 50))
            case _:
                del data[dice.randrange(len(data) + 1) :]
    return data


def outcome_of(path):
    """Return `read`, `refused`, or the fault."""
    signal.setitimer(signal.ITIMER_PROF, LONGEST_CPU_S)
    try:
        recording, n_read = open_recording(path), 0
        for piece in recording.read():
            n_read += len(piece)
            if piece.shape[1:] != (len(recording.leads),):
                return "a piece has the wrong shape"
            if n_read * len(recording.leads) > MOST_VALUES_READ:
                return "read"
        return "read" if n_read == recording.n_samples else "it is not as long as it says"
    except RecordError as error:
        return "out of memory" if isinstance(error.__cause__, MemoryError) else "refused"
    except TooSlow:
        return "too slow"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def fuzz(name, path, seconds, seed):
    """The copies come in the same order each time. Any file beside `path` is damaged too."""
    originals = {file: file.read_bytes() for file in sorted(path.parent.iterdir())}
    counts, until = Counter(), time.monotonic() + seconds
    for number in itertools.count():
        dice = random.Random(f"{seed} {name} {number}")
        victim = dice.choice([path, *originals])
        victim.write_bytes(damaged(originals[victim], dice))
        counts[outcome := outcome_of(path)] += 1
        if outcome not in ("read", "refused"):
            kept = shutil.copytree(path.parent, tempfile.mkdtemp(), dirs_exist_ok=True)
            print(f"FAULT {name}: {outcome}: {Path(kept) / path.name}", flush=True)
        victim.write_bytes(originals[victim])
        if time.monotonic() > until:
            return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("samples", nargs="*")
    given = parser.parse_intermixed_args()
    samples, n_faults = all_samples(), 0

    def give_up(*_):
        raise TooSlow

    faulthandler.enable()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, give_up)
    with tempfile.TemporaryDirectory() as root:
        paths = {
            name: samples[name](Path(tempfile.mkdtemp(dir=root)))
            for name in given.samples or samples
        }
        assert {outcome_of(path) for path in paths.values()} == {"read"}  # this loads the libraries
        cap = psutil.Process().memory_info().vms + MORE_MEMORY_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        for name, path in paths.items():
            counts = fuzz(name, path, given.seconds / len(paths), given.seed)
            n_faults += counts.total() - counts["read"] - counts["refused"]
            print(name, dict(counts), flush=True)
    sys.exit(n_faults > 0)


if __name__ == "__main__":
    main()
