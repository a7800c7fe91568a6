"""`edged up` at the usual size and at ten times it: lambdas, versions and recorded calls."""

import json
import random
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

import psutil

from edged.errors import EdgedError
from edged.telemetry import database
from tools.bench.deploying import timed
from tools.bench.rig import free_port
from tools.bench.rounds import Plan, print_table, spread
from tools.launching import clean_environment

Figures = dict[str, str]
_TABLE = '[lambdas.{0}]\nkind = "python"\ncallable = "app:{0}"\n'


class Machine(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(TemporaryDirectory(prefix="edged-bench-")))
        self.state = self.folder / ".edged"
        roles = ("controller", "dispatcher", "computer", "http")
        self._at = {role: f"127.0.0.1:{free_port()}" for role in roles}
        self.edged("up", "--detach", *(f"--{role}={at}" for role, at in self._at.items()))
        self.callback(self.edged, "down")

    def edged(self, *words: str) -> str:
        command = [sys.executable, "-m", "edged", *words]
        return subprocess.check_output(command, cwd=self.folder, env=clean_environment(), text=True)

    def time(self, plan: Plan, *words: str) -> str:
        return spread((timed(lambda: self.edged(*words)) for _ in range(plan.rounds)), 2)

    def deploy(self, names: list[str], word: str, requirements: str = "") -> float:
        (app := self.folder / "app").mkdir(exist_ok=True)
        (app / "app.py").write_text("".join(f"{name} = lambda data: {word!r}\n" for name in names))
        (app / "edged.toml").write_text("".join(map(_TABLE.format, names)))
        (app / "requirements.txt").write_text(requirements)
        return timed(lambda: self.edged("deploy", "app", "--cold"))

    def expect(self, name: str, word: str) -> None:
        with urlopen(f"http://{self._at['http']}/function/{name}", b"") as answer:
            if (output := answer.read().decode()) != word:
                raise EdgedError(f"{name} answered {output!r}, not {word!r}")

    def megabytes(self) -> str:
        daemons = psutil.Process(int((self.state / "up.pid").read_text()))
        return f"{daemons.memory_info().rss / 1e6:.1f}"

    def restart(self, plan: Plan, name: str, word: str) -> str:
        """From the command to the first answer."""
        times = []
        for _ in range(plan.rounds):
            self.edged("down")
            starting = timed(lambda: self.edged("up", "--detach"))
            times.append(starting + timed(lambda: self.expect(name, word)))
        return spread(times, 2)


def scale_deploys(plan: Plan) -> None:
    """30 and 300 lambdas, 10 and 100 versions of one, and a restart with all of them."""
    _compare("Lambdas and versions", lambda factor: _deploys(plan, factor))


def scale_records(plan: Plan) -> None:
    """`edged calls` and `edged explain` on 100,000 and a million calls."""
    _compare("Recorded calls", lambda factor: _records(plan, 100_000 * factor))


def _compare(title: str, measure: Callable[[int], Figures]) -> None:
    usual, large = measure(1), measure(10)
    print_table(title, ("what", "usual", "ten times"), [(k, usual[k], large[k]) for k in usual])


def _deploys(plan: Plan, factor: int) -> Figures:
    with Machine() as machine:
        names = [f"f{number}" for number in range(30 * factor)]
        figures = {"deploying the lambdas, s": f"{machine.deploy(names, 'many'):.1f}"}
        # A new requirement each time gives each version an environment of its own.
        requirement = 'absent{}; python_version < "3"'.format
        times = [machine.deploy(["one"], f"v{n}", requirement(n)) for n in range(10 * factor)]
        figures["one of the last five versions, s"] = spread(times[-5:], 2)
        time.sleep(1)  # For the last collection.
        for kind in ("blobs", "versions", "environments"):
            figures[f"{kind} on disk"] = str(len(list(machine.state.glob(f"*/*/{kind}/*"))))
        figures["the daemons, MB"] = machine.megabytes()
        figures["edged list, s"] = machine.time(plan, "list")
        figures["a restart, to the first answer, s"] = machine.restart(plan, names[-1], "many")
        machine.expect("one", f"v{len(times) - 1}")
        return figures | {"the daemons after it, MB": machine.megabytes()}


def _records(plan: Plan, count: int) -> Figures:
    with Machine() as machine:
        machine.deploy(["f"], "up")
        _record(machine.state, count)
        size = sum(file.stat().st_size for file in machine.state.glob("*.db"))
        figures = {"the records, MB": f"{size / 1e6:.0f}"}
        for words in (["calls"], ["calls", "--slowest"], ["calls", "f7", "--failed"]):
            figures[f"edged {' '.join(words)}, s"] = machine.time(plan, *words)
        slowest = json.loads(machine.edged("calls", "--slowest", "--json"))["calls"][0]["id"]
        figures["edged explain, s"] = machine.time(plan, "explain", slowest)
        figures["a restart, to the first answer, s"] = machine.restart(plan, "f", "up")
        machine.edged("down")
        machine.edged("up", "--detach", "--retention=5MB")
        time.sleep(3)  # It applies when the next rows are written.
        machine.edged("down")
        size = sum(file.stat().st_size for file in machine.state.glob("*.db*"))
        return figures | {"the records with --retention 5MB, MB": f"{size / 1e6:.0f}"}


def _record(state: Path, count: int) -> None:
    """Rows as daemons write them. One call in a hundred fails, and half of those are retried."""
    seeded, began = random.Random(1), time.time() - count / 1000
    rows: dict[str, list[object]] = {"dispatches": [], "executions": []}
    for number in range(count):
        when, call_id, name = began + number / 1000, 2**61 + number, f"f{seeded.randrange(30)}"
        codes = {0: ["FAILED"], 1: ["FAILED", "OK"]}.get(number % 200, ["OK"])
        for attempt, code in enumerate(codes, start=1):
            took = seeded.expovariate(100)
            rows["dispatches"] += when, "dispatcher", call_id, attempt, name, "computer", 100, code
            rows["dispatches"] += took + 1e-4, took, 0.5, 1e-4, 0.01, *[None] * 6
            rows["executions"] += when, "computer", call_id, name, 100, code
            rows["executions"] += took, took, None, 0.0, None
    for role, table in ("dispatcher", "dispatches"), ("computer", "executions"):
        with closing(database.open_for_writing(state / f"{role}.db")) as connection:
            connection.execute("BEGIN IMMEDIATE")
            database.insert(connection, table, rows[table])
            connection.execute("COMMIT")
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
