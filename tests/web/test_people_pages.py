"""Signing in, working and signing out as each role, in a browser."""

import pytest
from playwright.sync_api import expect

from tests.brokers import Peer, Served
from tests.clinic.staff import TOKEN, Client, mark_symptom, password_of, signal, write_users
from tests.web.shift import DESK, PHONE, check_page

MARKUP = "<img src=x onerror=alert(1)>/#?"


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("people")
    options = "--users", write_users(folder), "--state", folder / "state", "--silent-after", 600
    service = Served(folder, *options, env={"STREAMER_TOKEN": TOKEN})
    try:
        service.peer, admin = Peer(service.wait_until_ready().port), Client(service)
        for device, patient in (("east-1", "Ann"), ("west-1", "Ben"), ("west-2", MARKUP)):
            admin.admit(device, patient, ward=device[:4].title())
            service.peer.stream(device, signal(15, "s"))
            service.peer.wait(device, "results")
            mark_symptom(service.peer, device)
        yield service
        service.peer.close()
    finally:
        service.stop()


def sign_in(tab, ward, name, width=1280):
    page = tab.open(f"http://127.0.0.1:{ward.http}/", width)
    page.get_by_label("User").fill(name)
    page.get_by_label("Password").fill(password_of(name))
    page.get_by_label("Password").press("Enter")
    expect(page.locator("#user")).to_contain_text(name)
    return page


def expect_signed_out(tab, page):
    expect(page.get_by_label("Password")).to_be_visible()
    assert not any(word in page.content() for word in ("east-1", "Ann", "Authorization"))
    tab.excuse("401")


def sign_out(tab, page):
    page.get_by_role("button", name="Sign out").click()
    expect_signed_out(tab, page)


def test_a_viewer_reads_and_is_offered_no_command(tab, ward):
    page = sign_in(tab, ward, "vera", width=375)
    expect(page.locator("tbody tr")).to_have_count(3)
    page.get_by_role("link", name="east-1").click()
    expect(page.get_by_role("link", name="See its ECG")).to_be_visible()
    for name in ("Acknowledge", "Discharge", "Reset baseline", "Limits", "Pause alerts", "Admit"):
        expect(page.get_by_role("button", name=name)).to_have_count(0)
    expect(page.get_by_role("link", name="Audit")).to_be_hidden()
    check_page(page)
    sign_out(tab, page)
    check_page(page)

    page.get_by_label("User").fill("vera")
    page.get_by_label("Password").fill("a guess")
    page.get_by_label("Password").press("Enter")
    expect(page.get_by_role("alert")).to_have_text("Wrong user name or password.")
    tab.excuse("401")


def test_a_nurse_acknowledges_under_her_own_name_and_sees_only_her_ward(tab, ward):
    page = sign_in(tab, ward, "east")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name="Alerts").click()
    expect(page.locator(".log li")).to_have_count(1)
    page.goto(f"http://127.0.0.1:{ward.http}/#/device/west-1")
    expect(page.get_by_text("The service has had nothing from this device.")).to_be_visible()
    page.goto(f"http://127.0.0.1:{ward.http}/#/device/east-1")
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.get_by_role("dialog").get_by_role("textbox")).to_have_count(0)
    page.get_by_role("dialog").get_by_role("button", name="Acknowledge").click()
    expect(page.get_by_text("Acknowledged by east").first).to_be_visible()
    sign_out(tab, page)


def test_after_signing_out_every_tab_shows_only_the_sign_in_page(browser, tab, ward):
    (cookie,) = sign_in(tab, ward, "nina").context.cookies()
    (context := browser.new_context()).add_cookies([cookie])
    first, second = context.new_page(), context.new_page()
    first.goto(f"http://127.0.0.1:{ward.http}/")
    second.goto(f"http://127.0.0.1:{ward.http}/#/device/east-1")
    second.get_by_role("button", name="Discharge").click()
    expect(second.get_by_role("dialog")).to_contain_text("Ann")
    sign_out(tab, first)
    for page in (second, browser.contexts[0].pages[0]):  # the last has a copy of the cookie
        expect_signed_out(tab, page)
    second.go_back()
    assert "Ann" not in second.content()


def test_an_administrator_reads_the_trail_and_erases(tab, ward):
    page = sign_in(tab, ward, "adam")
    page.get_by_role("link", name="west-2").click()
    expect(page.locator(".beats svg").first).to_be_visible()
    page.get_by_role("link", name="Audit").click()
    opened = page.locator(".trail tr", has_text="adam").filter(has_text="Opened")
    expect(opened).to_contain_text(f"west-2 {MARKUP}")

    for again, answer in (("Ben", "the two ids differ"), (MARKUP, "Erasing 1 stay.")):
        page.get_by_label("Patient's id").fill(MARKUP)
        page.get_by_label("The same again").fill(again)
        page.get_by_role("button", name="Erase for good").click()
        expect(page.get_by_role("status")).to_contain_text(answer)
    page.reload()
    expect(page.locator(".trail")).to_contain_text("Erasure finished")
    expect(opened).to_contain_text("west-2 erased")
    for width in (PHONE, DESK):
        page.set_viewport_size({"width": width, "height": 900})
        check_page(page)
    sign_out(tab, page)
