"""A file where a folder should be stands for a read-only place, which root could write to."""

import os
import tempfile

import pytest

from streamer.dsp.kernels import compiler
from streamer.dsp.kernels.cache import find_cache_folder


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "package" / "dsp" / "kernels").mkdir(parents=True)
    return tmp_path / "package"


def test_each_place_stands_in_for_the_one_before(package, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    own = tmp_path / f"ecg-streamer-kernels-{os.getuid()}"
    for place in (tmp_path / "chosen", package / "__pycache__", tmp_path / "home", own):
        assert find_cache_folder(package).is_relative_to(place)
        place.rename(tmp_path / f"gone-{place.name}")
        place.touch()
    assert find_cache_folder(package) is None


def test_a_temporary_folder_that_others_can_write_to_is_not_used(package, tmp_path):
    (package / "__pycache__").touch()
    (tmp_path / "home").touch()
    find_cache_folder(package).parents[1].chmod(0o777)
    assert find_cache_folder(package) is None


def test_a_change_to_the_compiler_replaces_the_folder(package):
    (package / "dsp" / "kernels" / "compiler.py").write_text("one")
    first = find_cache_folder(package)
    assert find_cache_folder(package) == first
    (package / "dsp" / "kernels" / "compiler.py").write_text("two")
    assert [first] != [find_cache_folder(package)] == list(first.parent.iterdir())


def twice(value: float) -> float:
    return 2 * value


def test_a_kernel_is_loaded_from_the_cache_and_outlives_damage_to_it(tmp_path, monkeypatch):
    def hits():
        function = compiler.kernel(twice)
        assert function(2.0) == 4
        return sum(function.stats.cache_hits.values())

    monkeypatch.setattr(compiler, "_CACHE", tmp_path / "kernels")
    assert [hits(), hits()] == [0, 1]
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert [hits(), hits(), hits()] == [0, 0, 1]
