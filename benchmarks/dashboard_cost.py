"""What open pages cost a service under load: `python benchmarks/dashboard_cost.py [HOST:PORT]`.

Start it once `device-sim load` is in its steady part. Turns without any page alternate first with
clients that ask as pages do and never read, and then with a ward and a patient page in Chromium.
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
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial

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
def two_pages(browser, address):
    with browser.new_context() as context:
        for place, drawn in (("", "tbody tr"), (f"#/device/{DEVICE}", ".live .beat")):
            page = context.new_page()
            page.goto(f"http://{address}/{place}")
            page.locator(drawn).first.wait_for(state="attached")
        yield


@contextmanager
def stalled_clients(address):
    host, port = address.rsplit(":", 1)
    with ExitStack() as clients:
        for route in ("ward?limit=1000", f"devices/{DEVICE}/view") * (STALLED_CLIENTS // 2):
            client = clients.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.connect((host, int(port)))
            client.sendall(f"GET /api/{route} HTTP/1.1\r\nHost: {address}\r\n\r\n".encode() * 6)
        yield


def compare(name, turn, options):
    """Print both sides, and return the share that `turn` adds to the CPU for a window."""
    sides = [("no page", nullcontext, Counter()), (name, turn, Counter())]
    for number in range(options.rounds):
        for _, enter, total in sides[:: -1 if number % 2 else 1]:
            before = read_totals(options.address)  # so loading the pages counts too
            with enter():
                time.sleep(options.seconds)
            total += read_totals(options.address) - before
    costs = [total["cpu_s"] / total["count"] for *_, total in sides]
    for (label, _, total), cost in zip(sides, costs, strict=True):
        print(
            f"{label:16} {total['count']:6.0f} windows, {1000 * cost:.2f} ms of CPU each "
            f"({cost / costs[0] - 1:+.1%}), mean latency {total['sum'] / total['count']:.2f} s, "
            f"{total['in_time'] / total['count']:.2%} in 1 s"
        )
    return costs[1] / costs[0] - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", default="127.0.0.1:8080")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--seconds", type=float, default=20, help="of each turn")
    options = parser.parse_args()
    added = [compare("stalled clients", partial(stalled_clients, options.address), options)]
    os.nice(19)  # the browser stands for one on another machine
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        added.append(compare("two pages", partial(two_pages, browser, options.address), options))
    return max(added) > LIMIT


if __name__ == "__main__":
    sys.exit(main())
