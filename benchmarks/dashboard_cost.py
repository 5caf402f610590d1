"""What open pages cost a service under load: `python benchmarks/dashboard_cost.py [HOST:PORT]`.

Start it once `device-sim load` is in its steady part. It takes turns between no page, a ward page
with a patient page in Chromium, and clients that ask for the same and never read the answers.
The exit status is 1 if either adds more than a tenth to the service's CPU.
"""

import argparse
import os
import shutil
import socket
import sys
import time
import urllib.request
from collections import Counter
from contextlib import ExitStack, contextmanager

from playwright.sync_api import sync_playwright
from prometheus_client.parser import text_string_to_metric_families

DEVICE = "load-1"
STALLED_CLIENTS = 20
LIMIT = 0.1


def read_totals(address):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text, totals = opener.open(f"http://{address}/metrics").read().decode(), Counter()
    for family in text_string_to_metric_families(text):
        for name, labels, value, *_ in family.samples:
            if name == "ecg_process_cpu_seconds_total" and labels["role"] != "broker":
                totals["cpu_s"] += value
            elif name == "ecg_result_latency_seconds_bucket" and labels["le"] == "1.0":
                totals["in_time"] += value
            elif name.startswith("ecg_result_latency_seconds_"):
                totals[name.rpartition("_")[2]] += value
    return totals


@contextmanager
def no_page(_browser, _address):
    yield


@contextmanager
def two_pages(browser, address):
    with browser.new_context() as context:
        for place, drawn in (("", "tbody tr"), (f"#/device/{DEVICE}", ".live .beat")):
            page = context.new_page()
            page.goto(f"http://{address}/{place}")
            page.locator(drawn).first.wait_for(state="attached")
        yield


@contextmanager
def stalled_clients(_browser, address):
    host, port = address.rsplit(":", 1)
    with ExitStack() as clients:
        for route in ("ward?limit=1000", f"devices/{DEVICE}/view") * (STALLED_CLIENTS // 2):
            client = clients.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.connect((host, int(port)))
            client.sendall(f"GET /api/{route} HTTP/1.1\r\nHost: {address}\r\n\r\n".encode() * 6)
        yield


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", default="127.0.0.1:8080")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--seconds", type=float, default=20, help="of each turn")
    options = parser.parse_args()
    sums = {turn: Counter() for turn in (no_page, two_pages, stalled_clients)}
    os.nice(19)  # the browser stands for one on another machine
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for number in range(options.rounds):
            turns = list(sums)
            for turn in turns[number % 3 :] + turns[: number % 3]:
                before = read_totals(options.address)  # so loading the pages counts too
                with turn(browser, options.address):
                    time.sleep(options.seconds)
                sums[turn] += read_totals(options.address) - before
    costs = {turn: total["cpu_s"] / total["count"] for turn, total in sums.items()}
    for turn, total in sums.items():
        print(
            f"{turn.__name__:16} {total['count']:6.0f} windows, {1000 * costs[turn]:.2f} ms of CPU "
            f"each ({costs[turn] / costs[no_page] - 1:+.1%}), mean latency "
            f"{total['sum'] / total['count']:.2f} s, {total['in_time'] / total['count']:.2%} in 1 s"
        )
    return max(costs.values()) > (1 + LIMIT) * costs[no_page]


if __name__ == "__main__":
    sys.exit(main())
