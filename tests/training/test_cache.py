"""The feature cache never returns a row that other code or another input would change."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import streamer
from streamer.dsp.leads import KORS
from streamer.training.data import code_digest as digests
from streamer.training.data import datasets, examples
from streamer.training.data.cache import open_cache
from streamer.training.data.code_digest import code_digest
from tests.training.cohorts import write_cohort, write_noise

PACKAGE = Path(streamer.__file__).parent
SOURCES = {
    "__init__.py": "",
    "own/__init__.py": "",
    "own/start.py": "import numpy\nfrom . import near\ndef f():\n    from top.other.a import b",
    "own/near.py": "import top.single",
    "own/unused.py": "",
    "single.py": "",
    "other/a.py": "",
    "other/plugins/loaded_by_name.py": "from ...further import c",
    "other/table.json": "",
    "other/__pycache__/a.nbi": "",
    "further/c.py": "",
    "pages/page.py": "import top.other.a",
}
UNRELATED = {"own/unused.py", "other/__pycache__/a.nbi", "pages/page.py"}

# Prints the project's files that Python has loaded after computing a row of each kind.
COMPUTE_ROWS = """
import sys
from pathlib import Path
from streamer.dsp.leads import KORS
from streamer.training.data import examples as e

case = e.Case(path=Path(sys.argv[1]), patient="", label=None, fingerprint="0")
for copy in e.Copy:
    e._measure(KORS, copy, e.Noise(Path(sys.argv[2])), case)
print(*(m.__file__ for name, m in sys.modules.items() if name.startswith("streamer")), sep="\\n")
"""


@pytest.fixture
def package(tmp_path):
    for name, text in SOURCES.items():
        (tmp_path / "top" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "top" / name).write_text(text)
    return tmp_path / "top"


def append_a_comment(path):
    path.write_text(path.read_text() + "\n# edited\n")


@pytest.mark.parametrize("name", SOURCES)
def test_the_digest_changes_with_exactly_the_files_that_a_module_can_reach(package, name):
    before = code_digest("top.own.start", package)
    append_a_comment(package / name)
    assert (code_digest("top.own.start", package) == before) == (name in UNRELATED)


@pytest.mark.parametrize(("upgraded", "matters"), [("numpy", True), ("scipy", False)])
def test_the_digest_changes_with_the_version_of_an_imported_library(
    package, monkeypatch, upgraded, matters
):
    before, version = code_digest("top.own.start", package), digests.version
    monkeypatch.setattr(digests, "version", lambda x: "99" if x == upgraded else version(x))
    assert (code_digest("top.own.start", package) != before) == matters


def test_the_digest_covers_every_module_that_computing_a_row_loads(cohort, tmp_path):
    arguments = cohort.with_name("r0.hea"), write_noise(tmp_path / "noise")
    command = [sys.executable, "-c", COMPUTE_ROWS, *arguments]
    printed = subprocess.check_output(command, text=True, cwd=PACKAGE.parent)
    loaded = {Path(line) for line in printed.splitlines()}
    assert PACKAGE / "training" / "running.py" in loaded
    loaded.remove(PACKAGE.parent / "models" / "__init__.py")  # the models have their own digest
    assert loaded <= digests._dependencies(examples.__name__, PACKAGE)[0]


def test_an_edit_starts_a_new_cache_unless_it_cannot_affect_features(tmp_path, monkeypatch):
    copy = shutil.copytree(PACKAGE, tmp_path / "streamer", ignore=shutil.ignore_patterns("__py*"))
    monkeypatch.setattr(streamer, "__file__", str(copy / "__init__.py"))

    def caches_after_editing(*packages):
        for name in packages:
            append_a_comment(copy / name / "__init__.py")
        with open_cache(tmp_path / "cache"):
            return len(list((tmp_path / "cache").glob("*.sqlite")))

    assert caches_after_editing() == 1
    assert caches_after_editing("web", "service", "cli", "training/recipes") == 1
    assert [caches_after_editing(name) for name in ("monitor", "records", "protocol")] == [2, 3, 4]


def test_a_row_is_reused_only_for_the_same_samples_and_metadata(tmp_path, monkeypatch, capsys):
    dataset = datasets.read_dataset(write_cohort(tmp_path / "in", [0]))
    open_recording = datasets.open_recording

    def is_computed(**metadata):
        def open_changed(*arguments, **hints):
            return replace(open_recording(*arguments, **hints), **metadata)

        monkeypatch.setattr(datasets, "open_recording", open_changed)
        case = datasets._inspect(dataset.cases[0])
        with open_cache(tmp_path / "cache") as cache:
            assert len(examples.tabulate([case], KORS, cache).rows) == 1
        return "Features" in capsys.readouterr().err

    assert [is_computed(), is_computed(), is_computed(highpass_hz=0.5)] == [True, False, True]
