import subprocess
import sys

SCRIPT = """
import sys
from streamer.cli import app
app(["--help"], standalone_mode=False)
print(sorted({"aiohttp", "asyncio", "numba", "numpy", "scipy"} & set(sys.modules)))
"""


def test_help_waits_for_no_heavy_library():
    output = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True).stdout
    assert "analyze" in output and output.splitlines()[-1] == "[]"
