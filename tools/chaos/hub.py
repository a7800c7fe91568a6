"""Seeded changes to a hub's fleet under load, with every call, job and schedule checked."""

import argparse
import json
import re
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from random import Random

from edged.client import BlockingClient, CallError, Unauthorized, Unavailable
from edged.errors import EdgedError
from tools.bench.rig import free_port
from tools.chaos import lambdas
from tools.hub_fleet import Box, HubFleet
from tools.launching import PATIENCE, wait_until

_TABLE = '[lambdas.{0}]\nkind = "python"\ncallable = "lambdas:{0}"\nworkers = 2\n'
_NAMES = ("function", "streamed", "nested")
_SCHEDULED = '[lambdas.tick]\nkind = "python"\ncallable = "lambdas:tick"\nevery = "1s"\n'
_OWN_TRACEBACK = r"(?m)^(?!.* call \d+: ).*Traceback.*(\n.*){0,30}"  # Not that of a function.
_MOST = 3  # Machines beside the hub and the site.


class Run:
    """Clients know the hub's dispatcher and a site's. One change is made at a time."""

    def __init__(self, fleet: HubFleet, folder: Path, arguments: argparse.Namespace) -> None:
        self.counts: Counter[str] = Counter()
        self.breaches: list[str] = []
        self.stopping = threading.Event()
        self._fleet = fleet
        self._random = Random(arguments.seed)
        self._pause = arguments.pause
        self._machines: list[Box] = []
        fleet.start(f"--certificate-lifetime={arguments.lifetime}")
        self._jobs: dict[int, bytes] = {}  # Their inputs, by id.
        self._ticks = folder / "ticks"
        self._site = fleet.join("site", f"--http={_free_address()}", "--job-attempts=20")
        site = json.loads((self._site.state / "up.json").read_text())["dispatcher"]
        self._dispatchers = [fleet.at["dispatcher"], site]
        ticks = f'env.TICKS = "{self._ticks}"\n'
        (app := folder / "app").mkdir()
        (app / "edged.toml").write_text("".join(map(_TABLE.format, _NAMES)) + _SCHEDULED + ticks)
        (app / "lambdas.py").write_text(Path(lambdas.__file__).read_text())
        fleet.hub.edged("deploy", app)
        self._key = fleet.hub.edged("keys", "create", "clients")
        self.changes: dict[str, Callable[[], None]] = {
            "join": self._join,
            "drain": self._drain,
            "kill": lambda: self._victim().kill(),
            "kill of the site": self._kill_site,
            "revocation": self._revoke_key,
            "restore": self._restore,
            "removal": self._remove,
        }

    def play(self, rounds: int) -> None:
        for number in range(rounds):
            for name in [
                "join",
                *self._random.sample(list(self.changes)[1:], len(self.changes) - 1),
            ]:
                print(f"round {number + 1}, after {self.counts['right outputs']}: {name}")
                self.changes[name]()
                self.counts[name] += 1
                wait_until(self._is_whole, "every machine to be up")

    def keep_calling(self, name: str, order: int) -> None:
        random = Random(order)
        with self._client(self._dispatchers[::order], self._key) as client:
            while not self.stopping.wait(self._pause):
                data = b"plain " + random.randbytes(random.choice((20, 2000, 40_000)))
                try:
                    if client.call(name, data).output != lambdas.answer(data):
                        self.breaches.append(f"a wrong output of {name}")
                    self.counts["right outputs"] += 1
                except CallError as error:
                    self.breaches.append(f"a call of {name} was lost: {error!r}")

    def keep_submitting(self) -> None:
        """At the site, since a backup holds no jobs."""
        random = Random(0)
        with self._client(self._dispatchers[1:], self._key) as client:
            while not self.stopping.wait(10 * self._pause):
                data = b"plain " + random.randbytes(20)
                with suppress(Unavailable):
                    self._jobs[client.submit_job(random.choice(_NAMES), data).id] = data

    def check_jobs(self) -> None:
        with self._client(self._dispatchers[1:], self._key) as client:
            for job, data in self._jobs.items():
                try:
                    if client.job_result(job, wait=PATIENCE).output != lambdas.answer(data):
                        self.breaches.append("a wrong output of a job")
                    self.counts["right outputs of jobs"] += 1
                except CallError as error:
                    self.breaches.append(f"an accepted job did not succeed: {error!r}")
        # A run may be attempted twice, but there is at most one for each due second.
        runs = dict(line.split() for line in self._ticks.read_text().splitlines())
        times = sorted(map(float, runs.values()))
        self.counts["scheduled runs"] = len(runs)
        if len(runs) > times[-1] - times[0] + 3 or time.time() - times[-1] > PATIENCE / 2:
            self.breaches.append("the schedule ran too often, or has stopped")

    def _kill_site(self) -> None:
        before = self._site.log().count("] ready")
        self._site.kill()
        wait_until(lambda: self._site.log().count("] ready") > before, "the site to return")

    def _client(self, addresses: list[str], key: str) -> BlockingClient:
        return BlockingClient(addresses, token=key, tls_ca=self._site.tls["tls_ca"])

    def _is_whole(self) -> bool:
        try:
            listed = json.loads(self._fleet.hub.edged("list", "--json"))["lambdas"]
        except EdgedError:
            return False
        return [len(each["computers"]) for each in listed] == [len(self._machines) + 2] * len(
            listed
        )

    def _join(self) -> None:
        if len(self._machines) >= _MOST:
            self._remove()
        flags = ["--outbound"] * (len(self._fleet.boxes) % 2 == 0)
        self._machines.append(self._fleet.join(f"m{len(self._fleet.boxes)}", *flags))

    def _victim(self) -> Box:
        if not self._machines:
            self._join()
        return self._random.choice(self._machines)

    def _drain(self) -> None:
        name = self._random.choice(["hub", self._victim().name])
        for action in ("drain", "resume"):
            self._fleet.hub.edged("machines", action, name)

    def _remove(self) -> None:
        self._machines.remove(victim := self._victim())
        self._fleet.hub.edged("machines", "remove", victim.name)

    def _revoke_key(self) -> None:
        key = self._fleet.hub.edged("keys", "create", "doomed")
        with self._client(self._dispatchers[1:], key) as client:
            client.call("function", b"")
            self._fleet.hub.edged("keys", "revoke", "doomed")
            try:
                client.call("function", b"")
            except Unauthorized:
                return
        self.breaches.append("a revoked key was served")

    def _restore(self) -> None:
        fleet, old = self._fleet, self._fleet.hub
        old.edged("backup", "hub.tar")
        old.stop()
        fleet.hub = fleet.box(f"hub{len(fleet.boxes)}")
        fleet.hub.edged("up", "--detach", "--restore", old.folder / "hub.tar")


def _free_address() -> str:
    return f"127.0.0.1:{free_port()}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.chaos.hub", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--rounds", type=int, default=5, help="each has every kind of change (default: 5)")
    add("--pause", type=float, default=0.005, help="seconds after each answer")
    add("--lifetime", default="45s", help="of certificates, which renew after a third of it")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the daemons end with us.
    with tempfile.TemporaryDirectory() as name, HubFleet(Path(name), _free_address) as fleet:
        run = Run(fleet, Path(name), arguments)
        callers = [
            threading.Thread(target=run.keep_calling, args=(each, order))
            for each in _NAMES
            for order in (1, -1)
        ]
        callers.append(threading.Thread(target=run.keep_submitting))
        for caller in callers:
            caller.start()
        try:
            run.play(arguments.rounds)
            wait_until(lambda: "renewed" in fleet.boxes[1].log(), "a renewal")
        finally:
            run.stopping.set()
            for caller in callers:
                caller.join()
        run.check_jobs()
        for box in fleet.boxes:
            run.counts["renewals"] += box.log().count("renewed")
            if found := re.search(_OWN_TRACEBACK, box.log()):
                run.breaches.append(f"the log of {box.name} has {found[0]}")
    for what, count in run.counts.items():
        print(f"{what}: {count}")
    for breach, count in Counter(run.breaches).items():
        print(f"BREACH: {count} x {breach}")
    return 1 if run.breaches else 0


if __name__ == "__main__":
    sys.exit(main())
