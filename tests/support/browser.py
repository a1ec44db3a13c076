"""Headless Chromium, which can reach nothing but loopback."""

import os

from selenium import webdriver

from tests.support.needs import find_program, require, require_program, wait_until

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1360,1000",
)


def open_browser() -> webdriver.Chrome:
    """Use it in a `with` statement."""
    program = find_program("chromium") or find_program("chromium-browser") or find_program("google-chrome")
    require(program, "Chromium")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in _FLAGS:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(require_program("chromedriver")))


class Page:
    """The live page, open in a browser."""

    def __init__(self, browser):
        self.browser = browser
        self.run = browser.execute_script

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"
        return self.run(f"{script}.map(e => e.textContent)", selector)

    def shows(self, selector, *texts):
        wait_until(lambda: self.texts(selector) == list(texts), what=f"{selector} to show {texts}")

    def type(self, selector, *keys):
        self.browser.find_element("css selector", selector).send_keys(*keys)

    def open(self, device):
        self.run(
            "[...document.querySelectorAll('#devices a')].find(a => a.title == arguments[0]).click()", device
        )
        self.shows("#name", device)
        self.show_fit()

    def show_fit(self):
        self.run("document.getElementById('fit').open = true")
        wait_until(lambda: self.run("return document.getElementById('nis').traces"), what="the fit's charts")

    def trace(self, chart, name):
        return self.run(
            "return document.getElementById(arguments[0]).traces.find(t => t.name == arguments[1])",
            chart,
            name,
        )
