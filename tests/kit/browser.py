"""Headless Chromium, which must log no error and ask for nothing but the PDC's own files."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.kit.peers import PATIENCE
from tests.kit.processes import program

_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--no-proxy-server"]


@contextmanager
def dashboard(address, size=(1600, 900), **options):
    """The page of the PDC at HOST:PORT. A test that provokes errors clears ``page.errors`` after them."""
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=_OFFLINE)
        page = browser.new_page(viewport={"width": size[0], "height": size[1]}, **{"color_scheme": "dark"} | options)
        page.errors, requests = [], []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(error.stack))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"http://{address}/")
        try:
            yield page
        finally:
            browser.close()
            print(*page.errors, sep="\n")
        assert not page.errors and all(url.startswith(f"http://{address}/") for url in requests)
