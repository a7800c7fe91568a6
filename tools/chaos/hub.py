"""Seeded changes to a hub's fleet under load, with every output checked."""

import argparse
import json
import re
import signal
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from random import Random

from edged.client import BlockingClient, CallError, Unauthorized
from edged.errors import EdgedError
from tools.bench.rig import free_port
from tools.chaos import lambdas
from tools.hub_fleet import Box, HubFleet
from tools.launching import wait_until

_TABLE = '[lambdas.{0}]\nkind = "python"\ncallable = "lambdas:{0}"\nworkers = 2\n'
_NAMES = ("function", "streamed")
_MOST = 3  # Machines beside the hub and the site.


class Run:
    """Clients know the hub's dispatcher and a site's. The site is spared, and the hub is not."""

    def __init__(self, fleet: HubFleet, folder: Path, arguments: argparse.Namespace) -> None:
        self.counts: Counter[str] = Counter()
        self.breaches: list[str] = []
        self.stopping = threading.Event()
        self._fleet = fleet
        self._random = Random(arguments.seed)
        self._pause = arguments.pause
        self._machines: list[Box] = []
        fleet.start(f"--certificate-lifetime={arguments.lifetime}")
        self._site = fleet.join("site", f"--http={_free_address()}")
        site = json.loads((self._site.state / "up.json").read_text())["dispatcher"]
        self._dispatchers = [fleet.at["dispatcher"], site]
        (app := folder / "app").mkdir()
        (app / "edged.toml").write_text("".join(map(_TABLE.format, _NAMES)))
        (app / "lambdas.py").write_text(Path(lambdas.__file__).read_text())
        fleet.hub.edged("deploy", app)
        self._key = fleet.hub.edged("keys", "create", "clients")
        self.changes: dict[str, Callable[[], None]] = {
            "join": self._join,
            "drain": self._drain,
            "kill": lambda: self._victim().kill(),
            "revocation": self._revoke_key,
            "restore": self._restore,
            "removal": self._remove,
        }

    def play(self, rounds: int) -> None:
        for number in range(rounds):
            for name in ["join", *self._random.sample(list(self.changes)[1:], 5)]:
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
        for caller in callers:
            caller.start()
        try:
            run.play(arguments.rounds)
            wait_until(lambda: "renewed" in fleet.boxes[1].log(), "a renewal")
        finally:
            run.stopping.set()
            for caller in callers:
                caller.join()
        for box in fleet.boxes:
            run.counts["renewals"] += box.log().count("renewed")
            if found := re.search(r"Traceback.*(\n\t.*)*", box.log()):
                run.breaches.append(f"the log of {box.name} has {found[0]}")
    for what, count in run.counts.items():
        print(f"{what}: {count}")
    for breach, count in Counter(run.breaches).items():
        print(f"BREACH: {count} x {breach}")
    return 1 if run.breaches else 0


if __name__ == "__main__":
    sys.exit(main())
