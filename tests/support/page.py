"""Drives the web page in Chromium, and checks each view with axe."""

import json
import os
from contextlib import closing
from http.client import HTTPConnection

from twisted.trial.unittest import SkipTest

from tests.support.daemons import PATIENCE, ROOT

AXE = ROOT / "node_modules/axe-core/axe.min.js"
_FINDINGS = """async () => (await axe.run({resultTypes: ["violations"]})).violations.map(
    found => `${found.id}: ${found.nodes.map(node => node.html).slice(0, 3)}`)"""


def ask(address, name, given=None, method="POST", **headers):
    """The status and the JSON of an answer of the API."""
    headers = {"Content-Type": "application/json"} | {
        key.replace("_", "-"): value for key, value in headers.items()
    }
    body = given if isinstance(given, bytes) else json.dumps(given or {})
    with closing(HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request(method, f"/api/{name}", body, headers)
        answer = connection.getresponse()
        return answer.status, json.load(answer)


class Visitor:
    """One browser for a test, which fails if a script throws or breaks the security policy."""

    def __init__(self, case, url):
        if not (AXE.exists() or os.environ.get("CI")):
            raise SkipTest("axe is missing: run `make node_modules`")
        from playwright.sync_api import expect

        from tools.browser import chromium

        self._case, self.url, self.expect = case, url, expect
        expect.set_options(timeout=1000 * PATIENCE)
        browser = case.enterContext(chromium())
        self.page = page = browser.new_page(ignore_https_errors=True, reduced_motion="reduce")
        self.faults = faults = []
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on(
            "console", lambda said: "Content Security" in said.text and faults.append(said.text)
        )
        case.addCleanup(lambda: case.assertEqual(faults, []))

    def open(self, view=""):
        self.page.goto(f"{self.url}#/{view}")

    def sees(self, text, within="main"):
        self.expect(self.page.locator(within).first).to_contain_text(text)

    def press(self, name, role="button"):
        self.page.get_by_role(role, name=name, exact=True).last.click()

    def act(self, button, confirmation, outcome, **fields):
        """Go through a dialog, and return the text that it offers to copy, if any."""
        self.press(button)
        for label, text in fields.items():
            self.page.locator(f"dialog [name={label}]").fill(text)
        self.press(confirmation)
        self.sees(outcome, "dialog")
        copied = self.page.locator("dialog .snippet pre").all_inner_texts()
        self.press("Close")
        return "".join(copied)

    def check_access(self):
        """Wide and light, and then narrow and dark."""
        page = self.page
        self.expect(page.locator(".loading")).to_have_count(0)
        if not page.evaluate("'axe' in window"):
            page.evaluate(AXE.read_text())
        for width, scheme in (400, "dark"), (1280, "light"):
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(color_scheme=scheme)
            self.expect(page.locator("html")).to_have_attribute("data-theme", scheme)
            self._case.assertEqual(page.evaluate(_FINDINGS), [], f"{page.url} at {width} px")
            self._case.assertEqual(page.evaluate("document.documentElement.scrollWidth"), width)
