import signal
import subprocess
from itertools import product

import psutil

from tests.brokers import BIN, fetch

DEMO = [BIN / "streamer", "demo", "--http", "127.0.0.1:0"]


def start(*arguments):
    """Return the demo and its broker and worker, once they run."""
    demo = subprocess.Popen([*DEMO, *arguments], stdout=subprocess.PIPE, text=True)
    address = next(line.split()[1] for line in demo.stdout if line.startswith("Dashboard:"))
    assert "<title>Ward" in fetch(address)[1]
    broker, worker = psutil.Process(demo.pid).children()
    return demo, (broker, worker)


def test_the_demo_alerts_for_one_patient_and_leaves_nothing_behind():
    demo, children = start("--duration", "240", "--speed", "60")
    lines = demo.stdout.read().splitlines()
    assert (demo.wait(), [each for each in children if each.is_running()]) == (0, [])
    alerts = [line for line in lines if " raised" in line or " cleared" in line]
    assert all("(simulated, ischemia" in line for line in alerts)
    for kind, state in product(("ischemia_pattern", "st_episode"), ("raised", "cleared")):
        assert sum(f"{kind} {state}" in line for line in alerts) == 1
    assert any("real" in line and "0:04:00" in line for line in lines)


def test_ctrl_c_ends_it():
    demo, children = start()
    demo.send_signal(signal.SIGINT)
    assert (demo.wait(30), [each for each in children if each.is_running()]) == (0, [])
