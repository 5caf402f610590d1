"""The manual must name only what exists, and must leave out no page, alert or kind of damage."""

import re
import subprocess
import sys
from typing import get_args

import pytest

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.service.metrics import DamagedItem
from tests.brokers import ROOT

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    for target in re.findall(r"\]\((?!https?:)(.*?)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.stem)
def test_links_and_file_names_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists() and (not anchor or anchor in anchors(target)), (target, anchor)
    paths = re.findall(
        r"(?<![\w/-])(?:streamer|device_sim|ecg_gateway|tests|benchmarks)/[\w/-]+\.\w+",
        page.read_text(),
    )
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_lists_every_page():
    assert len(PAGES) > 20 and set(PAGES) <= {target for target, _ in links(README)}


def test_every_alert_and_every_kind_of_damage_is_explained():
    protocol = (ROOT / "docs/reference/protocol.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| (urgent|warning|technical) \|", protocol, re.M)
    assert dict(rows) == {kind.name: kind.severity for kind in ALERT_KINDS.values()}
    runbook = (ROOT / "docs/guides/runbook.md").read_text()
    assert [item for item in get_args(DamagedItem) if f"`{item}`" not in runbook] == []


def test_the_example_of_an_upgrade_reads_the_old_state():
    guide = (ROOT / "docs/guides/extending.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", guide, re.S)
    use = (
        "from streamer.state import decode, encode\n"
        "print(decode(encode({'tag': 'awake/1', 'fast_s': 2.5}), AwakeState).fast_ms)"
    )
    assert subprocess.check_output([sys.executable, "-c", example + use], text=True) == "2500.0\n"
