import os
import re
import shutil
import subprocess
import sys
import zipfile

import streamer
from tests.brokers import ROOT

PAGE = (ROOT / "docs/reference/python.md").read_text()


def test_every_public_name_exists_and_is_documented():
    for name in streamer.__all__:
        assert getattr(streamer, name) is not None
        assert f"`{name}" in PAGE


def test_the_documented_example_runs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.S)
    exec(example, {})
    assert capsys.readouterr().out.splitlines()[-1] == "10.0 75.0 default-any-lead"


def test_onnxruntime_sends_no_telemetry(tmp_path):
    """With its telemetry on, it stores an identifier and a queue in the user's cache."""
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    code = "import streamer, onnxruntime, sys; onnxruntime.InferenceSession(sys.argv[1])"
    graph = ROOT / "models" / "serial.onnx"
    subprocess.run([sys.executable, "-c", code, graph], env=home, check=True)
    assert list(tmp_path.rglob("*onnxruntime*")) == []


def test_the_wheel_holds_every_module_and_the_pages(tmp_path):
    source, waste = tmp_path / "source", shutil.ignore_patterns("__pycache__")
    for name in ("streamer", "device_sim", "ecg_gateway", "models"):
        shutil.copytree(ROOT / name, source / name, ignore=waste)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {
        str(path.relative_to(source)).replace("models/", "streamer/models/")
        for path in source.glob("*/**/*")
        if path.is_file()
    }
    command = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        source,
    ]
    subprocess.run(command, check=True, capture_output=True)
    assert wanted - set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()) == set()
