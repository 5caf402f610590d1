"""For each test of the dashboard: a ward of its own on one service, and a signed-in nurse."""

import secrets
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from streamer.config.users import Role
from tests.brokers import ROOT, Peer, Served, wait_for
from tests.clinic.staff import TOKEN, Client, add_user, password_of, write_users
from tests.support import frames_of, only, simulated

DESK, PHONE = 1280, 375
AXE = ROOT / "node_modules" / "axe-core" / "axe.min.js"


def start_service(folder, silent_s=600):
    options = (
        "--users",
        write_users(folder),
        "--state",
        folder / "state",
        "--silent-after",
        silent_s,
    )
    service = Served(folder, *options, env={"STREAMER_TOKEN": TOKEN})
    try:
        service.peer, service.users = Peer(service.wait_until_ready().port), folder / "users.toml"
        yield service
        service.peer.close()
    finally:
        service.stop()
    assert "Traceback" not in service.log.read_text()


def check_page(page):
    """Nothing sticks out sideways, and axe-core finds nothing serious."""
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if not AXE.exists():
        pytest.skip("needs axe-core: run 'make lint-js'")
    page.evaluate(f"() => {{ if (!window.axe) {{ {AXE.read_text()} }} }}")
    found = page.evaluate("axe.run({preload: false})")["violations"]
    serious = [each for each in found if each["impact"] in ("serious", "critical")]
    assert [(each["id"], each["nodes"][0]["html"]) for each in serious] == []


class Shift:
    """Devices are named without the ward's own suffix."""

    def __init__(self, service, tab, width):
        self.service, self.peer, self.tab, self.width = service, service.peer, tab, width
        self.ward = self.nurse = "".join(secrets.choice("jqvxz") for _ in range(9))
        self.admin, self.page, self._sent = Client(service), None, {}
        add_user(service.users, self.nurse, Role.nurse, (self.ward,))

    def id(self, device):
        return f"{device}_{self.ward}"

    def admit(self, device, patient="Ann"):
        return self.admin.admit(self.id(device), patient, ward=self.ward)

    def command(self, device, command, **keys):
        assert self.admin.command(self.id(device), command, **keys).status == 200

    def stream(self, device, seconds=15, rate_bpm=70, leads=("II",), session="s"):
        """Go on where the session's signal has ended, and wait for its last window."""
        signal, start = (
            only(simulated(seconds, 250, rate_bpm=rate_bpm), *leads),
            self._sent.get((device, session), 0),
        )
        frames = frames_of(signal, 1250, 250, leads, session, last=False)
        self.peer.stream(self.id(device), [replace(f, index=f.index + start) for f in frames])
        end_s = (self._sent.setdefault((device, session), 0) + len(signal)) / 250
        self._sent[device, session] += len(signal)

        def has_ended():
            results = self.peer.got(self.id(device), "results")
            return any(r["session"] == session and r["end_s"] >= end_s - 5 for r in results)

        wait_for(has_ended, "the results")

    def alerts(self, device, kind="extreme_rate"):
        return [each for each in self.peer.got(self.id(device), "alerts") if each["kind"] == kind]

    def open(self, place="", script=None):
        page = self.page = self.tab.open(self.url(place), self.width)
        if script:
            page.add_init_script(script)
        page.get_by_label("User").fill(self.nurse)
        page.get_by_label("Password").fill(password_of(self.nurse))
        page.get_by_label("Password").press("Enter")
        expect(page.locator("#user")).to_contain_text(self.nurse)
        self.tab.excuse("401")
        return page

    def url(self, place=""):
        return f"http://127.0.0.1:{self.service.http}/#/{place}"

    def row(self, device):
        return self.page.locator(f"tr[data-device='{self.id(device)}']")

    def press(self, name, within=None):
        (within or self.page).get_by_role("button", name=name, exact=True).click()

    def confirm(self, name):
        self.press(name, self.page.get_by_role("dialog"))
        expect(self.page.get_by_role("dialog")).to_have_count(0)
