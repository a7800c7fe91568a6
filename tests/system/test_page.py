"""What a person does on the web page, in Chromium, against real daemons."""

import json
import re
import signal
import subprocess
import sys

from tests.support.daemons import clean_environment, free_address, simulated, wait_until
from tests.support.deployments import EDGED, saying
from tests.support.page import Visitor, ask
from tests.support.up import UpTestCase

MARKUP = "<img src=x onerror=document.title='ran'>"
_KINDS = f"""
import os, time, edged

def f(request: edged.Request):
    print({MARKUP!r})
    if request.path == "/stream":
        return chunks()
    if request.path == "/endless":
        return iter(lambda: bytes(2**20), None)
    if request.path == "/fail":
        raise ValueError
    if request.path == "/slow":
        time.sleep(0.4)
    return edged.Response(request.body, headers={{"Content-Type": "text/html"}})

def chunks():
    yield "first "
    while not os.path.exists(os.environ["GATE"]):
        time.sleep(0.01)
    yield "second"
"""


class OneMachine(UpTestCase):
    def test_from_an_empty_fleet_to_a_removed_lambda(self):
        self.at["ui"] = free_address()
        self.assertIn(f"web page    http://{self.at['ui']}/\n", self.up())
        self.person = person = Visitor(self, self.edged("ui", "--print").strip())
        self.page = person.page
        self.deploy_as_the_empty_page_says()
        table = '[lambdas.f]\nkind = "python"\ncallable = "app:f"\nenv = {{ GATE = "{}" }}'
        self.deploy({"edged.toml": table.format(self.folder / "gate"), "app.py": _KINDS})
        self.try_each_kind_of_call()
        self.find_the_slow_and_the_failed_call()
        self.read_the_lambda_and_its_log()
        self.watch_a_computer_die()
        endless = ask(self.at["ui"], "calls.send", {"name": "f", "path": "/endless"})[1]
        self.assertIn("only the first 8 MiB", endless["message"])
        self.roll_back_and_remove()
        self.assertNotIn("Traceback", re.sub(r"(?m)^.*(call \d+|output_log).*$", "", self.log()))

    def deploy_as_the_empty_page_says(self):
        self.person.open()
        self.person.sees("Deploy your first function")
        self.person.check_access()
        self.run_snippet("bash", f'edged() {{ {" ".join(EDGED)} "$@"; }}\n')
        self.person.sees("1 lambda on 1 computer")
        self.person.sees("All is well")

    def run_snippet(self, program, before=""):
        code = before + self.page.locator(".snippet pre").inner_text()
        how = {"cwd": self.folder, "capture_output": True, "text": True, "check": True}
        return subprocess.run([program, "-c", code], **how).stdout

    def call(self, path, text=""):
        self.page.get_by_label("Path and query").fill(path)
        self.page.get_by_role("textbox", name="Input").fill(text)
        self.person.press("Call")

    def try_each_kind_of_call(self):
        person, page = self.person, self.page
        person.open("lambdas/f/try")
        text = f"{MARKUP} it's $HOME é"
        self.call("", text)
        person.sees(text, "pre.output")
        person.sees("from computer")
        self.assertEqual(self.run_snippet("bash"), text)
        person.press("Python")
        person.sees("urlopen")
        self.assertEqual(self.run_snippet(sys.executable), f"{text.encode()}\n")
        person.check_access()

        self.call("/stream")
        person.sees("first", "pre.output")
        person.sees("streaming")
        (self.folder / "gate").touch()
        person.sees("first second", "pre.output")
        self.call("/fail")
        person.sees("FAILED")

        person.press("JSON")
        self.call("", "{")
        person.sees("The input is not JSON")
        self.call("/slow", '{"a":[1]}')
        person.sees('"a": [', "pre.output")

        person.press("File")
        page.get_by_label("Path and query").fill("")
        picture = {"name": "a.png", "mimeType": "image/png", "buffer": page.screenshot()}
        page.locator("[type=file]").set_input_files(picture)
        person.press("Call")
        person.expect(page.locator("img.output")).to_have_js_property("naturalWidth", 1280)

    def find_the_slow_and_the_failed_call(self):
        person, page = self.person, self.page
        person.press("Calls", "link")
        person.press("Failed")
        person.expect(page.locator("tbody tr")).to_have_text([re.compile("FAILED")])
        person.press("Slowest")
        person.expect(page.locator("tbody tr")).to_have_count(7)
        person.check_access()
        [slowest] = json.loads(self.edged("calls", "--slowest", "--limit=1", "--json"))["calls"]
        page.locator("tbody a").first.press("Enter")
        person.sees(f"Call {slowest['id']}", "h1")
        person.sees("From dispatcher to computer")
        [told] = json.loads(self.edged("explain", slowest["id"], "--json"))
        running = page.get_by_role("row", name="running").locator("td").first.inner_text()
        seconds = float(running.split()[0]) / (1000 if running.endswith("ms") else 1)
        self.assertApproximates(seconds / told["time"]["running"], 1, 0.01)
        person.check_access()
        page.go_back()
        page.reload()
        person.expect(page.get_by_role("button", name="Slowest")).to_have_attribute(
            "aria-pressed", "true"
        )

    def read_the_lambda_and_its_log(self):
        person, page = self.person, self.page
        person.open("lambdas")
        person.sees("hello")
        person.check_access()
        person.press("f", "link")
        for span in "Day", "Hour", "5 minutes":
            person.press(span)
            person.sees(f"Calls7in the last {span.lower()}", ".stats")
        person.sees("1 FAILED", ".stats")
        person.sees("computer warm100%6", "tbody")
        person.check_access()
        person.press("Log", "link")
        lines = page.locator(".log div", has_text=MARKUP)
        person.expect(lines).to_have_count(7)
        self.answer()
        person.expect(lines).to_have_count(8)
        person.check_access()

    def watch_a_computer_die(self):
        person = self.person
        person.open()
        person.sees("calls of f failed, most with FAILED")
        other = self.computer("<b>far", simulated(0.001), "--controller", self.at["controller"])
        wait_until(lambda: self.answer("work") == "", "the other computer")
        person.sees(re.compile(r"<b>fardirect0\.\d+/s"), ".flows")
        other.signal(signal.SIGKILL)
        person.sees("The computer <b>far is down")
        person.sees("<b>far", ".node.down")
        person.check_access()
        person.press("Open <b>far", "link")
        person.sees("It is down")
        person.check_access()

    def roll_back_and_remove(self):
        person = self.person
        self.deploy(saying("two"))
        person.open("lambdas/f")
        person.sees("1 rollback away")
        person.act("Roll back", "Roll back", "f is at version")
        self.assertEqual(self.answer(), "")
        person.press("Remove")
        person.check_access()
        self.page.keyboard.press("Escape")
        self.assertEqual(self.answer(), "")
        person.act("Remove", "Remove", "f is removed")
        self.assertIsNone(self.answer())
        person.sees("1 lambda,")


class Hub(UpTestCase):
    def printed(self, *words, **where):
        """For a command that also gives advice on stderr."""
        how = {"cwd": self.folder, "env": clean_environment(), "stderr": subprocess.DEVNULL}
        return subprocess.check_output([*EDGED, *words], text=True, **how | where).strip()

    def test_signing_in_machines_keys_and_a_restart(self):
        self.at["https"], port = free_address(), free_address().rpartition(":")[2]
        self.up("--advertise=127.0.0.1", f"--ui=0.0.0.0:{port}")
        self.deploy(saying("one"))
        link = self.printed("ui", "--print")
        person = Visitor(self, f"https://127.0.0.1:{port}/")
        page = person.page
        person.open("machines")
        person.sees("Sign in to edged")
        person.check_access()
        page.goto(link)
        person.sees("All is well")
        self.assertEqual((page.url, page.context.cookies()), (f"{person.url}#/", []))
        stranger = page.context.browser.new_page(ignore_https_errors=True)
        stranger.goto(link)
        person.expect(stranger.get_by_role("alert")).to_contain_text("This link has been used")
        stranger.close()

        person.press("Keys", "link")
        key = person.act("Create a key", "Create", "Copy the key now", name="app", lambdas="f")
        (self.folder / "ca.pem").write_text(self.edged("ca"))
        person.sees("app", "tbody")
        person.check_access()
        person.open("lambdas/f/try")
        person.sees("--cacert")
        curl = ["bash", "-c", page.locator(".snippet pre").inner_text()]
        how = {"cwd": self.folder, "env": {"EDGED_TOKEN": key}, "text": True}
        self.assertEqual(subprocess.check_output(curl, **how), "one")
        person.press("Keys", "link")
        person.act("Revoke", "Revoke", "app is revoked")
        self.assertIn("key", subprocess.check_output(curl, **how))

        person.press("Machines", "link")
        join = person.act("Invite a machine", "Make a code", "edged join").split()[1:]
        self.addCleanup(self.edged, "down", "--state=east")
        self.edged(*join, "--state=east", "--name=east", "--outbound")
        person.sees("eastupoutbound", "tbody")
        person.check_access()
        person.press("east", "link")
        person.act("Drain", "Drain", "east is drained")
        person.act("Resume", "Resume", "east takes calls again")
        person.act("Remove", "Remove", "east is removed")
        person.sees("1 of 1 computer up")
        events = self.query("controller", "SELECT detail FROM events WHERE event = 'drain'")
        self.assertEqual(events, [("east by hub",)])

        person.open("lambdas/f?span=1h")
        person.sees("Calls1in the last hour")
        self.edged("down")
        person.sees("These figures are stale")
        person.check_access()
        self.up()
        person.sees("Live", ".state")
        page.reload()
        person.sees("Calls1in the last hour")
        person.press("Sign out")
        person.sees("Sign in to edged")
        self.assertNotIn("Traceback", self.log())

    def test_a_removed_administrator_is_signed_out(self):
        self.at |= {"https": free_address(), "ui": free_address()}
        self.up("--advertise=127.0.0.1")
        (home := self.folder / "laptop").mkdir()
        laptop = {"cwd": home, "env": clean_environment(XDG_CONFIG_HOME=str(home))}
        self.printed("login", self.printed("invite", "--admin"), "--name=laptop", **laptop)
        code = self.printed("ui", "--print", **laptop).rpartition("/")[2]
        self.assertEqual(ask(self.at["ui"], "keys.list")[0], 401)
        token = f"Bearer {ask(self.at['ui'], 'sign-in', {'code': code})[1]['token']}"
        self.assertEqual(ask(self.at["ui"], "keys.list", Authorization=token), (200, {"keys": []}))
        self.assertEqual(ask(self.at["ui"], "ui.link", Authorization=token)[0], 400)
        self.edged("machines", "remove", "laptop")
        self.assertEqual(ask(self.at["ui"], "keys.list", Authorization=token)[0], 401)
