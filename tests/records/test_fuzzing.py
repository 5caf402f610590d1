"""A seeded minute of damaged files, shared among all the readers."""

import subprocess
import sys

from tests.brokers import ROOT
from tests.records.fuzzing import all_samples


def test_a_damaged_file_is_read_or_refused_within_time_and_memory():
    command = [sys.executable, "-m", "tests.records.fuzzing", "56"]  # the gateway has the rest
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert [line.split(" {")[0] for line in run.stdout.splitlines()] == [*all_samples()]
