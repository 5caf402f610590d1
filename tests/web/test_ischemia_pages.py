"""The papers' scores, an abnormal baseline and its reset, on the patient's page in a browser."""

import re

from playwright.sync_api import expect

from tests.changing import FS, episode
from tests.support import frames_of


def test_the_page_shows_the_papers_scores_an_abnormal_baseline_and_a_reset(serve, connect, tab):
    service = serve("--silent-after", 600).wait_until_ready()
    peer, frames = connect(service.port), frames_of(episode(0, 199, 200, 300), FS, FS, last=False)
    peer.stream("bed", frames[:100])
    page = tab.open(f"http://127.0.0.1:{service.http}/")
    expect(page.locator("tbody tr")).to_contain_text(re.compile("Urgent.*ST elevation"))
    page.get_by_role("link", name="bed").first.click()
    expect(page.locator("section.beats")).to_contain_text("baseline itself has an abnormal ST")
    expect(page.locator(".papers")).to_contain_text(re.compile(r"cdg-stt-mlp \d.*entropy \d"))
    for line in page.locator("path.paper").all():
        assert line.get_attribute("d").count("M") == 1
    expect(page.locator("path.paper")).to_have_count(2)
    expect(page.locator("path.reset")).to_have_count(0)

    peer.post("bed", "commands", {"command": "reset_baseline"})
    peer.stream("bed", frames[100:120])
    expect(page.locator("path.reset")).to_have_count(1)
    expect(page.locator("section.trends")).to_contain_text(
        "the baseline was reset, last at 0:01:35"
    )
    expect(page.locator("section.beats")).not_to_contain_text("baseline itself")
