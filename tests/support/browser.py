"""Headless Chromium, which reaches for nothing but the page that it is sent to."""

import contextlib
import os

from selenium import webdriver

from . import program
from .ports import free_port

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
)


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, url, width=1200, height=900):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.driver.get(url)

    def value(self, expression, *arguments):
        return self.driver.execute_script(f"return {expression}", *arguments)

    def texts(self, selector):
        script = "[...document.querySelectorAll(arguments[0])].map((one) => one.textContent)"
        return self.value(script, selector)

    def text(self, selector):
        return "\n".join(self.texts(selector))

    def complaints(self):
        """What the console has reported since this was last asked."""
        return [entry["message"] for entry in self.driver.get_log("browser")]


@contextlib.contextmanager
def chromium(folder):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    flags = [*_FLAGS.split(), f"--user-data-dir={folder}"]
    flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    service = webdriver.ChromeService(program("chromedriver"), port=free_port())
    with webdriver.Chrome(options, service) as driver:
        yield Browser(driver)
