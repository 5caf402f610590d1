"""A real browser, found on the PATH: Chromium, or the Firefox that `ECG_FIREFOX` names."""

import os

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.brokers import installed

expect.set_options(timeout=45_000)


class Tab:
    """Opens pages, and notes all that they ask for or complain of."""

    def __init__(self, browser):
        self.requests, self.errors, self._browser = [], [], browser

    def open(self, url, width=1280, **options):
        page = self._browser.new_page(viewport={"width": width, "height": 900}, **options)
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("console", lambda message: self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("dialog", lambda dialog: self.errors.append(dialog.message))
        page.goto(url)
        return page

    def excuse(self, words):
        """Chromium logs each request that fails, which a test may have brought about."""
        self.errors = [error for error in self.errors if words not in error]


@pytest.fixture(scope="module")
def browser():
    program = installed(name := os.environ.get("ECG_FIREFOX", "") or "chromium")
    with sync_playwright() as playwright:
        if name == "chromium":
            yield playwright.chromium.launch(executable_path=program)
        else:
            yield playwright.firefox.launch(channel="moz-firefox", executable_path=program)


@pytest.fixture
def tab(browser):
    yield (tab := Tab(browser))
    for context in browser.contexts:
        context.close()
    assert tab.errors == []
