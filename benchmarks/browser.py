"""A report in the machine's own Chromium, which can reach no host."""

import os
import shutil
from contextlib import contextmanager


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    flags = ["--host-resolver-rules=MAP * ~NOTFOUND", *["--no-sandbox"] * (os.geteuid() == 0)]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@contextmanager
def opened(browser, path, size=(1366, 768), **preferences):
    """The page, once it is drawn. An error in it, or a request to anywhere, raises at the end."""
    viewport, url = dict(zip(("width", "height"), size, strict=True)), path.resolve().as_uri()
    with browser.new_context(viewport=viewport, **preferences) as context:
        page, problems = context.new_page(), []
        page.set_default_timeout(120_000)
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on("request", lambda asked: "://" in asked.url[:8] and problems.append(asked.url))
        page.goto(url)
        loaded(page)
        yield page
        if set(problems) - {url} or page.query_selector("#loading"):
            raise RuntimeError(f"{path}: {problems}")


def loaded(page):
    page.locator("#loading", has_text="Loading").wait_for(state="detached")
    settle(page)


def settle(page):
    page.evaluate("new Promise((end) => requestAnimationFrame(() => requestAnimationFrame(end)))")
