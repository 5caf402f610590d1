"""The checks of `make test` themselves: the JavaScript lint, and the rule on skipped tests."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.brokers import ROOT, installed

FAULTY_SCRIPT = "export const total = undeclared + 1;\n"
SKIPPED_TESTS = """
import pytest

def test_recordings(data):
    data("mitdb")

def test_program():
    pytest.skip("needs mosquitto")
"""


@pytest.fixture
def scripts(tmp_path):
    """Return the folder of scripts in a copy of the project that holds only the lint's settings."""
    for name in ("Makefile", "biome.jsonc", ".gitignore"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "streamer/web/static").mkdir(parents=True)
    return tmp_path / "streamer/web/static"


def lint(folder, **variables):
    command = [installed("make"), "--assume-old=node_modules/.installed", "lint-js"]
    env = os.environ | variables
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


def test_only_new_scripts_are_linted(tmp_path, scripts):
    if not (ROOT / "node_modules/.bin/biome").exists():
        pytest.skip("needs Biome, which `make lint-js` installs")
    installed("node")
    (tmp_path / "node_modules").symlink_to(ROOT / "node_modules")
    (scripts / "app.js").write_text(FAULTY_SCRIPT)  # a released name
    assert lint(tmp_path).returncode == 0
    (scripts / "new.js").write_text("export const width = window.innerWidth + 1;\n")
    assert lint(tmp_path).returncode == 0
    (scripts / "new.js").write_text(FAULTY_SCRIPT)
    outcome = lint(tmp_path)
    assert outcome.returncode != 0 and "new.js" in outcome.stderr


def test_without_node_the_lint_says_that_it_is_skipped(tmp_path, scripts):
    (scripts / "new.js").write_text(FAULTY_SCRIPT)
    outcome = lint(tmp_path, PATH=str(tmp_path))
    assert outcome.returncode == 0 and "Skipped the JavaScript lint" in outcome.stdout


@pytest.mark.parametrize(
    ("rule", "test", "status"),
    [
        ("except-recordings", "recordings", 0),
        ("except-recordings", "program", 1),
        ("1", "recordings", 1),
    ],
)
def test_which_skips_fail_a_run(tmp_path, rule, test, status):
    (tmp_path / "test_it.py").write_text(SKIPPED_TESTS)
    env = os.environ | {"ECG_NO_SKIPS": rule, "ECG_DATA": "", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", f"test_it.py::test_{test}"]
    outcome = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert outcome.returncode == status and "1 skipped" in outcome.stdout
