"""A real Chromium with no network, in which tests open pages and use them."""

import os
import shutil

import pytest
from selenium.webdriver import ActionChains, Chrome, ChromeOptions, ChromeService
from selenium.webdriver.support.wait import WebDriverWait

SCREENS = {"phone": (360, 740), "laptop": (1280, 720)}

_OFFLINE = "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
_FAULTS = """
const all = query => [...document.querySelectorAll(query)];
const shown = all(".plot").filter(plot => !plot.closest("details:not([open])"));
return [
  document.documentElement.scrollWidth > innerWidth && "the page scrolls sideways",
  performance.getEntriesByType("resource").length && "the page loads something",
  all("main :is(img, iframe, [src], [onerror]), .plot a[*|href]").length && "text became markup",
  ...shown.filter(plot => !plot.querySelector(".trace, .hm")).map(p => `${p.ariaLabel} is empty`),
  ...all("main a[href^='#']").filter(a => !document.getElementById(a.hash.slice(1)))
    .map(a => `${a.hash} leads nowhere`),
].filter(Boolean);
"""


class Browser:
    def __init__(self, folder):
        chromium = shutil.which("chromium") or shutil.which("google-chrome")
        if not (chromium and (driver := shutil.which("chromedriver"))):
            pytest.skip("chromium and chromedriver are not both installed")
        options = ChromeOptions()
        options.binary_location = chromium
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        flags = ["--headless", "--disable-gpu", "--hide-scrollbars", "--disable-component-update"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium refuses to start as root otherwise.
        for flag in [*flags, "--disable-dev-shm-usage", f"--host-resolver-rules={_OFFLINE}"]:
            options.add_argument(flag)
        self.driver, self._folder = Chrome(options, ChromeService(driver)), folder

    def open(self, page, screen="laptop", unfold=False):
        """`page` is HTML, or a file's path. Returns once every unfolded chart is drawn."""
        if isinstance(page, str):
            (self._folder / "page.html").write_text(page, encoding="utf-8")
            page = self._folder / "page.html"
        assert page.stat().st_size < 6_000_000
        self.resize(*SCREENS[screen])
        self.driver.get(page.as_uri())
        if unfold:
            self.run("document.querySelectorAll('details').forEach(each => each.open = true)")
        self.wait_for(
            "document.body.ariaBusy === 'false' && [...document.querySelectorAll('.plot:empty')]"
            ".every(plot => plot.closest('details:not([open])'))"
        )
        return self

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def faults(self):
        """What is wrong with the open page: errors, requests, empty charts, overflow, markup."""
        return self.run(_FAULTS) + [entry["message"] for entry in self.driver.get_log("browser")]

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def wait_for(self, expression, *arguments):
        found = lambda _: self.run(f"return {expression}", *arguments)  # noqa: E731
        return WebDriverWait(self.driver, 120, poll_frequency=0.1).until(found)

    @property
    def text(self):
        return self.run("return document.body.innerText")

    def chart(self, title):
        """The first whose title begins so, scrolled into view."""
        return self.run(
            "const plot = [...document.querySelectorAll('.plot')]"
            "  .find(plot => plot.ariaLabel.startsWith(arguments[0]));"
            "plot.scrollIntoView({block: 'center'}); return plot",
            title,
        )

    def x_range(self, chart):
        return self.run("return arguments[0].layout.xaxis.range", chart)

    def zoom(self, chart):
        """Drag across the middle half of the chart's last panel."""
        panel = chart.find_elements("css selector", ".nsewdrag")[-1]
        before, reach = self.x_range(chart), panel.rect["width"] // 4
        drag = ActionChains(self.driver, duration=20).move_to_element_with_offset(panel, -reach, 0)
        drag.click_and_hold().move_by_offset(reach, 0).move_by_offset(reach, 0).release().perform()
        self.wait_for("arguments[0].layout.xaxis.range[0] != arguments[1]", chart, before[0])

    def hover(self, chart, selector=".point"):
        """What shows when the pointer is on the first element that `selector` finds."""
        target = chart.find_element("css selector", selector)
        ActionChains(self.driver, duration=20).move_to_element(target).perform()
        return self.wait_for("arguments[0].querySelector('.hovertext')?.textContent", chart)
