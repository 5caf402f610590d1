"""Who is told that the workers have stopped: the ward in a real browser, MQTT, and the pagers."""

import re
from contextlib import contextmanager

from playwright.sync_api import expect

from tests.brokers import importing, wait_for
from tests.clinic.staff import TOKEN, write_users
from tests.cluster.test_failover import start_instances
from tests.escalation.conftest import pagers as pagers
from tests.support import frames_of, only, simulated
from tests.web.shift import DESK, PHONE, Shift, check_page

FRAMES = frames_of(only(simulated(20, 250), "II"), 250, 250, ("II",), last=False)


@contextmanager
def stopped_workers(service):
    workers = service.workers()
    try:
        for worker in workers:
            worker.suspend()
        yield
    finally:
        for worker in workers:
            worker.resume()


def test_everyone_is_told_and_it_clears_by_itself(serve, connect, tab, pagers, tmp_path):
    env = importing("tests.lateness.hasty", tmp_path) | {"STREAMER_TOKEN": TOKEN}
    steps = f"0={pagers.url('all')},0@ICU={pagers.url('icu')},0@CCU={pagers.url('ccu')}"
    service = serve("--users", write_users(tmp_path), "--escalate", steps, env=env)
    peer = service.peer = connect(service.wait_until_ready().port)
    service.users = tmp_path / "users.toml"
    shift = Shift(service, tab, DESK)
    for bed in ("late", "resting"):
        shift.admit(bed)
    shift.admin.admit("elsewhere", "Bo", ward="ICU")
    peer.stream(shift.id("late"), FRAMES[:13])
    page, late = shift.open(), shift.row("late")
    expect(late).to_contain_text("Good")

    with stopped_workers(service):
        for device in (shift.id("late"), "elsewhere"):
            peer.stream(device, FRAMES[13:17])
        banner = r"The service cannot keep up\. .* up to \d+ s late for 1 patient\."
        expect(page.locator("#trouble")).to_contain_text(re.compile(banner))
        expect(late).to_contain_text(re.compile(r"Not monitored.*Results are \d+ s late"))
        expect(late.locator(".rate")).not_to_contain_text("70")
        expect(shift.row("resting")).not_to_contain_text("Results are")
        assert page.title().startswith("LATE")
        for width in (DESK, PHONE):
            page.set_viewport_size({"width": width, "height": 800})
            check_page(page)
        late.get_by_role("link").first.click()
        expect(page.locator("main")).to_contain_text(
            re.compile(r"Not live\. Results are \d+ s late")
        )
        check_page(page)

        status, text = service.get("/readyz")
        assert status == 200 and text.startswith("ready, but results and alerts of 2 devices")
        assert service.metric("ecg_devices_late") == 2 and service.metric("ecg_delay_seconds") >= 2
        assert "the analysis is behind" in service.log.read_text()
        assert peer.got("_service")[-1]["behind"]["delay_s"] >= 2
        (told,) = wait_for(lambda: pagers.got("icu"), "the ward's pager")
        assert (told["behind"]["devices"], told["escalation"]["reason"]) == (1, "behind")

    expect(page.locator("#trouble")).to_be_hidden()
    expect(page.locator("main")).not_to_contain_text("Results are")
    assert service.get("/readyz") == (200, "ready\n") and service.metric("ecg_devices_late") == 0
    wait_for(lambda: peer.got("_service")[-1]["behind"] is None, "the all-clear")
    assert [len(pagers.got(name)) for name in ("all", "icu", "ccu")] == [1, 1, 0]


def test_any_instance_of_a_cluster_shows_another_s_late_devices(nats, serve, connect, tmp_path):
    env = importing("tests.lateness.hasty", tmp_path)
    stuck, other = start_instances(lambda **where: serve(env=env, **where), nats, 2)
    peer, devices = connect(nats.port), {f"bed-{number}" for number in range(20)}

    def accounted_for():
        ward = other.json("/api/ward")
        late = set(ward["behind"]["delays_s"] if ward["behind"] else ())
        served = {row["device"] for row in ward["rows"]}
        return late and served and late | served == devices and (late, served)

    with stopped_workers(stuck):
        for device in devices:
            peer.send(device, "frames", FRAMES[0])
        late, served = wait_for(accounted_for, "the late devices")
        assert not late & served and other.metric("ecg_devices_late") == 0
    wait_for(lambda: other.json("/api/ward")["behind"] is None, "the all-clear")
