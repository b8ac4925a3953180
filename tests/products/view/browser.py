"""A reader of a page, in headless Chromium. It has no access to the page's scripts."""

import json
import os
import re
import shutil

import numpy as np
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By

FLAGS = """
    --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars
    --disable-site-isolation-trials --renderer-process-limit=1 --disable-smooth-scrolling
    --disable-features=IsolateSandboxedIframes,BackForwardCache,WebUIOmniboxPopup
"""
WHEN_DRAWN = """
    const done = arguments[0];
    const check = () => {
        const hasFailed = /could not/.test(document.getElementById("status").textContent);
        if (hasFailed || document.body.getAttribute("aria-busy") === "false") done();
        else setTimeout(check, 5);
    };
    check();
"""
TEXT = """
    const element = document.querySelector(arguments[0]);
    return element.checkVisibility() ? element.innerText : "";
"""
SIZE = """
    const { clientWidth, clientHeight } = document.querySelector(arguments[0]);
    return [clientWidth, clientHeight];
"""
CHOOSE = """
    const list = document.querySelector(arguments[0]);
    [...list.options].find((option) => option.text === arguments[1]).selected = true;
    list.dispatchEvent(new Event("change"));
"""
PIXELS = """
    const [id, left, top, side] = arguments;
    const context = document.getElementById(id).getContext("2d");
    return [...context.getImageData(left - side / 2, top - side / 2, side, side).data];
"""
IS_MOVING = """
    const [id, done] = arguments;
    const picture = () => document.getElementById(id).toDataURL();
    const before = picture();
    const afterFrames = (count) =>
        count ? requestAnimationFrame(() => afterFrames(count - 1)) : done(picture() !== before);
    afterFrames(6);
"""


def programs():
    """Return the paths of Chromium and of its driver, or None if either is missing."""
    found = [shutil.which("chromium") or shutil.which("chromium-browser")]
    found.append(shutil.which("chromedriver"))
    return found if all(found) else None


class Browser:
    def __init__(self, is_still=True):
        options = webdriver.ChromeOptions()
        options.binary_location, driver = programs()
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        flags = FLAGS.split() + ["--no-sandbox"] * is_root
        for flag in flags + ["--force-prefers-reduced-motion"] * is_still:  # Motion is costly.
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        options.add_experimental_option("perfLoggingPrefs", {"enablePage": False})
        self.opened = None
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(driver))

    def open(self, path, width=840, height=700, is_phone=False):
        """Open a page. Loading is costly, so one that is open at this size stays as it is."""
        if self.opened == (path, width, height):
            return
        self.opened = path, width, height
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": is_phone}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.requests()
        self.driver.get(path.as_uri())
        self.wait()

    def wait(self):
        self.driver.execute_async_script(WHEN_DRAWN)

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector):
        """Return the text that is seen. This and `choose` cost far less than Selenium's own."""
        return self.driver.execute_script(TEXT, selector)

    def size(self, selector):
        return self.driver.execute_script(SIZE, selector)

    def choose(self, selector, label):
        self.driver.execute_script(CHOOSE, selector, label)
        self.wait()

    def press(self, selector, *keys):
        self.driver.execute_script("document.querySelector(arguments[0]).focus()", selector)
        ActionChains(self.driver, duration=0).send_keys(*keys).perform()
        self.wait()

    def click(self, selector, right=0, down=0):
        """Click so many pixels from the middle of an element."""
        actions = ActionChains(self.driver, duration=0)
        actions.move_to_element_with_offset(self.find(selector), right, down).click().perform()
        self.wait()

    def pixels(self, canvas, left, top, side=2):
        """Return the red, green, blue and alpha of a square of a canvas, `[side², 4]`."""
        values = self.driver.execute_script(PIXELS, canvas, round(left), round(top), side)
        return np.reshape(values, (-1, 4))

    def is_moving(self, canvas):
        return self.driver.execute_async_script(IS_MOVING, canvas)

    def values(self):
        """Return the numbers in each row of the table for the chosen point."""
        rows = self.driver.execute_script(
            "return [...document.getElementById('values').rows]"
            ".map((row) => [...row.cells].map((cell) => cell.innerText))"
        )
        return {label: numbers_in(text) for label, text in rows}

    def complaints(self):
        """Return the errors and the warnings in the console since the last call."""
        entries = self.driver.get_log("browser")
        # Chromium remarks on the reading of pixels, which only this class does.
        return [x["message"] for x in entries if "willReadFrequently" not in x["message"]]

    def requests(self):
        """Return all that the browser has asked for since the last call, but for inline data."""
        events = [json.loads(x["message"])["message"] for x in self.driver.get_log("performance")]
        sent = [x["params"] for x in events if x["method"] == "Network.requestWillBeSent"]
        return [x["request"]["url"] for x in sent if not x["request"]["url"].startswith("data:")]


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text.replace("−", "-"))]
