"""Compiling in other processes, for scripts that have no main guard."""

import io
import os
import signal
import subprocess
import sys

import psutil
import pytest

from streamer.dsp.kernels.toolchain import pool
from streamer.dsp.kernels.toolchain.progress import Progress
from tests.brokers import wait_for

KERNELS = """
from streamer.dsp.kernels.compiler import Row, kernel
from streamer.dsp.kernels.simd import load, total

@kernel
def sum_from(row: Row, start: int) -> float:
    return total(load(row, start))

@kernel
def power(row: Row) -> float:
    squares = sum_from(row, 0)
    for i in range(len(row)):
        squares += row[i] * row[i]
    return squares
"""
SCRIPT = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import toy
from streamer.dsp.kernels.toolchain import pool
exec(sys.argv[1])
with ThreadPoolExecutor(3) as threads:
    print(*threads.map(toy.power, [np.arange(10, dtype=np.float32)] * 3), "numba" in sys.modules)
"""
TWO_CORES = "pool.size_for = lambda _: 2"
RIGHT = "313.0 313.0 313.0 "


@pytest.fixture
def start(tmp_path):
    """Return a function that starts the script, which first runs a statement."""
    (tmp_path / "toy.py").write_text(KERNELS)
    (tmp_path / "script.py").write_text(SCRIPT)
    started = []

    def start(statement="", cache="cache", **variables):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache), "NUMBA_BOUNDSCHECK": ""}
        command = [sys.executable, tmp_path / "script.py", statement]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=env | variables, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def stored(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("toy.*")}


def test_scripts_that_start_together_compile_once_and_to_the_same_code(start, tmp_path):
    together = [process.communicate() for process in [start(TWO_CORES), start(TWO_CORES)]]
    assert [out for out, _ in together] == [RIGHT + "False\n"] * 2
    assert sum("on 2 cores" in err for _, err in together) == 1
    assert start().communicate() == (RIGHT + "False\n", "")

    alone = start("sys.executable = 'no such interpreter'", cache="alone")
    assert alone.communicate()[0] == RIGHT + "True\n"
    assert len(stored(tmp_path / "cache")) == 2
    assert stored(tmp_path / "alone") == stored(tmp_path / "cache")

    beyond_the_end = "toy.sum_from(np.zeros(10, np.float32), 3)"
    assert "IndexError" in start(beyond_the_end, NUMBA_BOUNDSCHECK="1").communicate()[1]


def test_ctrl_c_leaves_no_process_behind(start):
    allow_ctrl_c = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    script = start(f"{allow_ctrl_c}; {TWO_CORES}; toy.power(np.zeros(8, np.float32))")
    wait_for(lambda: psutil.Process(script.pid).num_threads() >= 3, "a thread for each child")
    children = psutil.Process(script.pid).children()
    script.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in script.communicate()[1]
    assert [child.is_running() for child in children] == [False, False]


def test_a_file_that_cannot_be_read_compiles_nothing(start, tmp_path):
    for command in (["analyze", "missing.hea"], ["compare", "missing.hea", "missing.hea"]):
        script = start(f"from streamer.cli import app; app({command})")
        assert "no such file" in script.communicate()[1] and script.returncode == 2
        assert not (tmp_path / "cache").exists()


def test_a_worker_has_every_kernel_before_it_is_ready():
    program = """
import streamer.service.worker.__main__ as worker
from streamer import Settings
from streamer.cli.analysis.compile import compile_kernels
from streamer.dsp.kernels.toolchain import loading
worker.warm_up(Settings())
loading.load = lambda: print([kernel.name for kernel in loading._unloaded], "numba" in sys.modules)
compile_kernels()
"""
    command = [sys.executable, "-c", "import sys" + program]
    assert subprocess.check_output(command, text=True) == "[] False\n"


@pytest.mark.parametrize(
    ("cores", "free_gb", "kernels", "processes"),
    [(2, 8, 90, 2), (0.5, 8, 90, 1), (2.5, 8, 90, 3), (64, 8, 90, 8), (64, 1, 90, 2), (8, 8, 3, 1)],
)
def test_the_number_of_processes(monkeypatch, cores, free_gb, kernels, processes):
    memory = psutil.virtual_memory()._replace(available=free_gb * 1e9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(pool, "_MEMORY_LIMITS", ())
    monkeypatch.setattr(pool, "usable_cores", lambda: cores)
    assert pool.size_for([None] * kernels) == processes


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_is_a_live_line_or_a_few_lines(monkeypatch, is_terminal):
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
    shown.isatty = lambda: is_terminal
    progress = Progress(100)
    progress.begin("on 2 cores")
    for done in range(1, 101):
        progress.advance_to(done)
    progress.finish(is_kept=True)
    text = shown.getvalue()
    assert (text.count("\n"), "\r" in text) == ((1, True) if is_terminal else (5, False))
    assert (
        "\rCompiling kernels on 2 cores [#######             ] 37 of 100" in text
    ) == is_terminal
    assert "50 of 100" in text and "Compiling kernels: done in" in text
