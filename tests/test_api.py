import os
import re
import subprocess
import sys

import streamer
from tests.brokers import ROOT

PAGE = (ROOT / "docs" / "python.md").read_text()


def test_every_public_name_exists_and_is_documented():
    for name in streamer.__all__:
        assert getattr(streamer, name) is not None
        assert f"`{name}" in PAGE


def test_the_documented_example_runs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.S)
    exec(example, {})
    assert capsys.readouterr().out.splitlines()[-1] == "10.0 75.0 ('no_model',)"


def test_onnxruntime_is_kept_from_reporting_to_its_maker(tmp_path):
    """With its telemetry on, it stores an identifier and a queue in the user's cache."""
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    code = "import streamer; streamer.Monitor('a')"
    subprocess.run([sys.executable, "-c", code], env=home, check=True)
    assert list(tmp_path.rglob("*onnxruntime*")) == []
