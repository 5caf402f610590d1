"""A file where a folder should be stands for a read-only place, which root could write to."""

import errno
import os
import tempfile
from pathlib import Path

import pytest
from filelock import FileLock

from streamer.dsp.kernels.compiler import kernel, subkernel
from streamer.dsp.kernels.toolchain import building, cache, loading
from streamer.dsp.kernels.toolchain.cache import Cache
from streamer.dsp.kernels.toolchain.linking import MachineCode

CODE = MachineCode(b"machine code", {})
SOURCE = """
import numpy as np
GAIN, TAPS = 2.0, np.array([1.0, 2.0])

@subkernel
def scale(x):
    return GAIN * x

@kernel
def inner(x: float) -> float:
    "Scale it."
    return scale(x)

@kernel
def outer(x: float) -> float:
    return inner(x) + 1

@kernel
def apart(x: float) -> float:
    return x * TAPS[1]
"""


@pytest.fixture(autouse=True)
def package(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(loading, "_unloaded", [])
    monkeypatch.setattr(loading, "Cache", lambda: Cache(tmp_path / "package"))
    (tmp_path / "package/dsp/kernels/toolchain").mkdir(parents=True)
    return tmp_path / "package"


def twice():
    @kernel
    def twice(value: float) -> float:
        return 2 * value

    return twice


def test_each_place_stands_in_for_the_one_before(package, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    own = tmp_path / f"ecg-streamer-kernels-{os.getuid()}"
    for place in (tmp_path / "chosen", package / "__pycache__", tmp_path / "home", own):
        assert Cache(package).folder.is_relative_to(place)
        place.rename(tmp_path / f"gone-{place.name}")
        place.touch()
    assert Cache(package).folder is None


def test_a_temporary_folder_that_others_can_write_to_is_not_used(package, tmp_path):
    (package / "__pycache__").touch()
    (tmp_path / "home").touch()
    Cache(package).folder.parents[1].chmod(0o777)
    assert Cache(package).folder is None


def test_a_place_that_has_become_read_only_is_still_read(package, monkeypatch):
    def refuse(dir):
        raise PermissionError

    assert Cache(package).write(twice(), CODE)
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert (Cache(package).folder, Cache(package).read(twice())) == (None, CODE)


def test_a_change_to_the_toolchain_replaces_the_folder(package):
    (package / "dsp/kernels/toolchain/a.py").write_text("one")
    first = Cache(package).folder
    assert Cache(package).folder == first
    (package / "dsp/kernels/toolchain/a.py").write_text("two")
    assert [first] != [Cache(package).folder] == list(first.parent.iterdir())


def test_code_for_another_processor_is_kept_apart(package, monkeypatch):
    Cache(package).write(twice(), CODE)
    with monkeypatch.context() as other:
        other.setattr(cache.llvm, "get_host_cpu_name", lambda: "another")
        assert Cache(package).read(twice()) is None
        Cache(package).write(twice(), MachineCode(b"other code", {}))
    assert Cache(package).read(twice()) == CODE


@pytest.mark.parametrize(
    ("old", "new", "outdated"),
    [
        ('    "Scale it."', '    # A comment.\n    "Multiply it."', set()),
        ("GAIN * x", "GAIN + x", {"inner", "outer"}),
        ("= 2.0,", "= 3.0,", {"inner", "outer"}),
        ("inner(x: float)", "inner(x: int)", {"inner", "outer"}),
        ("+ 1", "+ 1.0", {"outer"}),
        ("2.0])", "2.5])", {"apart"}),
    ],
)
def test_an_edit_outdates_the_kernels_that_depend_on_it(package, old, new, outdated):
    def define(source):
        scope = {"__name__": "edited", "kernel": kernel, "subkernel": subkernel}
        exec(source, scope)
        return {name: scope[name] for name in ("inner", "outer", "apart")}

    stored = Cache(package)
    for each in define(SOURCE).values():
        stored.write(each, CODE)
    edited = define(SOURCE.replace(old, new))
    assert {name for name, each in edited.items() if not stored.read(each)} == outdated


def test_a_kernel_is_loaded_from_the_cache_and_outlives_damage_to_it(package, capsys):
    def compiles():
        assert twice()(2.0) == 4
        printed = capsys.readouterr()
        assert not printed.out
        return bool(printed.err)

    assert [compiles(), compiles()] == [True, False]
    (file,) = Cache(package).folder.glob("*twice*")
    whole = file.read_bytes()
    for damaged in (b"", whole[:-100], whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]):
        file.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("fault", ["no folder", "full disk"])
def test_a_kernel_that_cannot_be_kept_still_runs(monkeypatch, capsys, fault):
    def fill(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    if fault == "no folder":
        monkeypatch.setattr(cache, "_roots", lambda _: [])
    else:
        monkeypatch.setattr(Path, "write_bytes", fill)
    for _ in range(2):
        assert twice()(2.0) == 4
        assert "cannot be kept" in capsys.readouterr().err


def test_a_suspended_process_is_not_waited_for_without_end(package, monkeypatch, capsys):
    monkeypatch.setattr(building, "_PATIENCE_S", 0.1)
    with FileLock(Cache(package).lock_file()):
        assert twice()(2.0) == 4
    first, second, *_ = capsys.readouterr().err.splitlines()
    assert first.endswith("in another process") and second.endswith("on one core")
