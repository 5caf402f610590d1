"""The main process's periodic work at 3,000 devices: `python -m benchmarks.polling_cost`.

It times a scrape of the metrics, a ward page's poll, and the measuring of the devices' delays,
without a network. The devices are simulated, and a fifth of them have a new result each second.
The exit status is 1 if together, with one page open, they take over a fiftieth of a core.
"""

import asyncio
import sys
import time
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

from aiohttp.test_utils import make_mocked_request

from streamer import Settings
from streamer.protocol.events import to_json
from streamer.service.api import AllDevices
from streamer.service.config import ServiceConfig
from streamer.service.lateness.busy import Busy
from streamer.service.lateness.watch import LatenessWatch
from streamer.service.metrics import Metrics
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.summary import DeviceSummary
from streamer.web.access.routes import CALLER
from streamer.web.ward import WardRoutes
from tests.support import analyse, simulated

DEVICES, SECONDS, HOP_S, SCRAPE_S, LIMIT_MS = 3000, 50, 5, 5, 20


async def main():
    metrics, latest, cpu_s = Metrics(), analyse(simulated(80))[0][-1].to_dict(), Counter()
    registry = DeviceRegistry(ServiceConfig(), metrics)
    watch = LatenessWatch(registry, metrics, lambda: None)
    status = to_json({"online": True, "latest": latest, "alerts": [], "lag_s": 0})
    caller = SimpleNamespace(user=SimpleNamespace(wards=None), describe=dict)

    async def devices():
        return AllDevices("epoch", registry.summaries)

    def add_results(numbers):
        for number in numbers:
            registry.add_stored(
                DeviceSummary(device=f"bed-{number}", status=status, is_online=True)
            )

    @contextmanager
    def timed(name):
        cpu_s[name] -= time.process_time()
        yield
        cpu_s[name] += time.process_time()

    api = SimpleNamespace(devices=devices, problem=None, behind=None)
    (route,) = WardRoutes(api, Settings()).routes()
    add_results(range(DEVICES))
    for second in range(SECONDS):
        cursor = f"epoch-{max(each.version for each in registry.summaries.values())}"
        add_results(range(second % HOP_S, DEVICES, HOP_S))
        request = make_mocked_request("GET", f"/api/ward?limit=1000&cursor={cursor}")
        request[CALLER] = caller
        for name in ("The first ward page's poll", "Each further page's"):
            with timed(name):
                await route.handler(request)
        with timed("Measuring the delays"):
            watch.measure(time.monotonic(), time.time(), 0, Busy(), Busy())
        with timed("A scrape"):
            metrics.render()
    ms = {name: 1000 * total_s / SECONDS for name, total_s in cpu_s.items()}
    for name, each_ms in ms.items():
        print(f"{name:<28}{each_ms:6.2f} ms")
    first, _, delays, scrape = ms.values()
    total_ms = first + delays + scrape / SCRAPE_S
    print(f"Each second, with one page open: {total_ms:.1f} ms; target {LIMIT_MS}")
    return int(total_ms > LIMIT_MS)


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
