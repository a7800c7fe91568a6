"""Deployments while daemons are killed, cut off, late or without their disks."""

import shutil
import signal

from tests.support.daemons import free_address, wait_until
from tests.support.deployments import FleetTestCase, Traffic, python, saying, write


def waiting_for(gate, word):
    """Its import lasts until the file is there."""
    wait = f"open('{gate}.reached', 'w')\nwhile not os.path.exists('{gate}'): time.sleep(0.01)"
    files = saying(word)
    return files | {"app.py": f"import os, time\n{wait}\n{files['app.py']}"}


class Faults(FleetTestCase):
    def everywhere(self, name="f"):
        return {self.answer(name, at=host) for host in self.hosts}

    def test_changes_that_meet_or_are_cut_short_leave_one_whole_version(self):
        self.start_fleet(2)
        self.deploy(saying("one"))
        with Traffic(self.front.address, "f") as load:
            gate = self.folder / "gate"
            slow = self.app(waiting_for(gate, "slow"))
            for victim, number in ((None, signal.SIGINT), (self.boss.process, signal.SIGKILL)):
                command = self.begin("deploy", slow)
                wait_until(gate.with_suffix(".reached").exists, "the trial")
                gate.with_suffix(".reached").unlink()
                (victim or command).send_signal(number)
                self.assertIn(command.wait(30), (1, 130))
                self.assertEqual(self.everywhere(), {"one"})
            self.boss.start()
            first = self.begin("deploy", slow)
            wait_until(gate.with_suffix(".reached").exists, "the trial")
            second = self.begin("deploy", self.app(saying("two")))
            wait_until(lambda: "Waiting for another" in second.stdout.readline(), "its turn")
            self.deploy(saying("apart", "g"))
            gate.touch()
            self.assertEqual((first.wait(60), second.wait(60)), (0, 0))
            self.assertEqual(self.everywhere(), {"two"})
            # Killed as soon as the change is saved.
            catalogue = self.state(self.boss) / "catalogue.json"
            before = catalogue.read_text()
            self.begin("deploy", self.app(saying("three")))
            wait_until(lambda: catalogue.read_text() != before, "the change")
            self.boss.kill()
            self.boss.start()
            wait_until(lambda: self.everywhere() == {"three"}, "the change to be finished")
        self.assertLessEqual(set(load.seen), {"one", "slow", "two", "three"})

    def test_computers_go_on_without_the_controller_and_catch_up_with_it(self):
        self.start_fleet(2)
        first, second = self.hosts
        self.deploy(saying("one") | {"edged.toml": python("f") + python("gone")})
        second.kill()
        self.deploy(saying("two"))
        self.edged("remove", "gone")
        self.hosts.append(self.host("late"))
        wait_until(lambda: self.answer(at=self.hosts[-1]) == "two", "the late one to fetch it")
        # It returns with the old version, and the controller cannot tell it.
        self.boss.kill()
        first.kill()
        for host in (first, second):
            host.start(wait=False)
        for host, word in ((first, "two"), (second, "one")):
            host.wait_started()
            wait_until(lambda h=host, w=word: self.answer(at=h) == w, "what is on its disk")
        self.boss.start()
        wait_until(lambda: self.everywhere() == {"two"}, "it to catch up")
        self.assertEqual(self.everywhere("gone"), {"UNKNOWN_LAMBDA"})

        self.boss.kill()
        shutil.rmtree(self.state(self.boss))
        self.boss.start()
        self.wait_for_members(3)
        self.assertEqual((self.everywhere(), self.listed()["f"]["since"]), ({"two"}, None))
        self.deploy(saying("three"))
        self.assertEqual((self.everywhere(), self.answer()), ({"three"}, "three"))

    def test_a_computer_that_is_starting_does_not_deny_a_deployed_lambda(self):
        self.start_fleet()
        [host], gate = self.hosts, self.folder / "gate"
        self.deploy(saying("one"))
        self.boss.kill()
        host.kill()
        # Its own lambda passes the trial, and then holds up the start.
        wait = f"while os.path.exists('tried') and not os.path.exists('{gate}'): time.sleep(0.01)"
        code = f"import os, time\n{wait}\nopen('tried', 'w')\nf = bytes"
        config = '[deployed]\nmemory = "1 GB"\n' + python("own", "workers = 1")
        write(self.folder, {"c1.toml": config, "app.py": code})
        host.start()
        wait_until(lambda: self.front.status()["computers"][0]["starting"], "the dispatcher")
        self.assertEqual((self.answer(at=host), self.answer()), ("UNAVAILABLE", "UNAVAILABLE"))
        gate.touch()
        wait_until(lambda: self.answer() == "one", "the start")
        wait_until(lambda: self.answer("other", at=host) == "UNKNOWN_LAMBDA", "it to be sure")

    def test_no_dispatcher_calls_a_computer_that_the_controller_cannot_reach(self):
        self.start_fleet(2)
        cut_off = self.hosts[1]
        self.deploy(saying("old"))
        cut_off.kill()
        cut_off.command[cut_off.command.index("--controller") + 1] = free_address()
        cut_off.start()
        self.front.kill()
        self.front.command += ["--computer", cut_off.address, "--policy", "rr"]
        self.front.start().wait_for_computers("c1", "c2")
        self.wait_for_members(1)
        self.deploy(saying("new"))
        self.assertEqual({self.answer() for _ in range(10)}, {"new"})
        self.assertEqual(self.answer(at=cut_off), "old")
        self.edged("remove", "f")
        self.assertEqual(self.answer(), "UNKNOWN_LAMBDA")

    def test_a_damaged_version_is_not_run_and_does_not_hold_back_the_next(self):
        self.start_fleet()
        self.deploy(saying("one"))
        [blob] = self.state(self.boss).glob("blobs/*")
        blob.chmod(0o644)
        blob.write_bytes(blob.read_bytes().replace(b"'one'", b"'bad'"))
        late = self.host("late")
        wait_until(lambda: "has another digest" in late.log(), "the verification")
        self.assertEqual(self.answer(at=late), "UNAVAILABLE")
        self.assertEqual(self.answer("other", at=late), "UNKNOWN_LAMBDA")
        self.assertIn("late does not serve f", self.edged("list"))
        self.deploy(saying("one"))
        self.assertEqual(self.answer(at=late), "one")

    def test_the_list_and_a_failed_deploy_name_their_causes(self):
        self.start_fleet()
        gone = self.folder / "gone"
        code = f"import os\nassert not os.path.exists('{gone}')\ndef f(data): os._exit(1)"
        manifest = '[lambdas.f]\nkind = "python"\ncallable = "app:f"'
        files = {"edged.toml": manifest, "app.py": code}
        errors = self.refused("deploy", self.app(files | {"pyproject.toml": "```"}))
        self.assertIn("on c1: pyproject.toml: not valid TOML", errors)
        self.deploy(files)
        self.assertEqual(self.listed()["f"]["troubles"], {})
        gone.touch()
        wait_until(lambda: self.answer() == "UNAVAILABLE", "a start to fail")
        self.assertIn("c1 does not serve f: f cannot start", self.edged("list"))
