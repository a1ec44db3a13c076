"""Headless Chromium, which can reach nothing but loopback."""

import os

from selenium import webdriver

from tests.support.needs import find_program, require, require_program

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
