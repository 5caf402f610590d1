"""What the pages show when a device changes hands or falls behind, in a real browser."""

import re
import time
from dataclasses import replace

from playwright.sync_api import expect

from tests.support import frames_of, simulated

FS = 250
CALM = frames_of(simulated(40, FS, rate_bpm=55, variability=0), FS, FS, last=False)
EPISODE = frames_of(simulated(160, FS, episode_s=(90, 999)), FS, FS, last=False)


def test_the_next_wearer_s_page_is_empty_and_old_signal_is_not_shown_as_present(
    serve, connect, tab
):
    service = serve("--silent-after", 600).wait_until_ready()
    peer, page = connect(service.port), tab.open(f"http://127.0.0.1:{service.http}/")
    dated, undated = (page.locator(f"tr[data-device='{name}']") for name in ("dated", "undated"))
    peer.stream("undated", CALM[:13])
    expect(undated).to_contain_text(re.compile("No alert.*55.*Good"))
    outage_began = time.monotonic()

    peer.stream("dated", [replace(CALM[0], time_us=(time.time() - 75) * 1e6), *CALM[1:13]])
    expect(dated).to_contain_text(re.compile(r"Not monitored.*Signal is \d+ s old"))
    expect(dated.locator(".rate")).not_to_contain_text("55")

    peer.send("bed", "profile", {"patient": "First"})
    peer.send("bed", "commands", {"command": "discharge"})
    peer.stream("bed", EPISODE)
    page.locator("tr[data-device=bed] th a").click()
    expect(page.locator("main")).to_contain_text("ST episode")
    peer.send("bed", "profile", {"patient": "Second"})
    expect(page.locator("h1")).to_contain_text("Second")
    expect(page.locator("section.beats")).to_contain_text("No window has been analysed yet")
    expect(page.locator("main")).not_to_contain_text("ST episode")

    page.go_back()
    time.sleep(max(0, outage_began + 37 - time.monotonic()))
    peer.stream("undated", CALM[13:17])
    expect(undated).to_contain_text(re.compile(r"Not monitored.*Signal is \d+ s old"))
