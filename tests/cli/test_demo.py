import signal
import subprocess

import psutil

from tests.brokers import BIN

DEMO = [BIN / "streamer", "demo", "--http", "127.0.0.1:0"]


def start(*arguments):
    """Return the demo and its broker, once they run."""
    demo = subprocess.Popen([*DEMO, *arguments], stdout=subprocess.PIPE, text=True)
    assert any(line.startswith("Broker:") for line in demo.stdout)
    (broker,) = psutil.Process(demo.pid).children()
    return demo, broker


def test_the_demo_shows_one_clinical_alert_and_leaves_nothing_behind():
    demo, broker = start("--duration", "240", "--speed", "60")
    lines = demo.stdout.read().splitlines()
    assert (demo.wait(), broker.is_running()) == (0, False)
    (raised,) = [line for line in lines if " raised" in line]
    assert "ischemia_pattern raised" in raised
    assert "simulated" in raised
    assert any("real" in line and "0:04:00" in line for line in lines)


def test_ctrl_c_ends_it():
    demo, broker = start()
    demo.send_signal(signal.SIGINT)
    assert (demo.wait(30), broker.is_running()) == (0, False)
