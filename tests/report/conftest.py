import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    """The machine's own Chromium."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def tab(browser):
    """A tab that is offline, and in which nothing may raise, complain or open a dialog."""
    page, faults = browser.new_page(offline=True, viewport={"width": 1000, "height": 2000}), []
    page.set_default_timeout(180_000)
    for event in ("pageerror", "console"):
        page.on(event, lambda fault: faults.append(str(fault)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert not faults
