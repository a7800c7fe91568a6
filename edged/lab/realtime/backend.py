"""Starts the driver of a real-time run from the user's process, and collects its results."""

import multiprocessing
import os
import secrets
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from operator import methodcaller
from pathlib import Path
from typing import Any

import edged
from edged.dispatcher.core import Limits
from edged.errors import EdgedError
from edged.files.output import check_replaceable
from edged.lab.model import ComputerReturns, DispatcherReturns, LinksChange, Scenario
from edged.lab.policy import policy_maker
from edged.lab.realtime import ingress
from edged.lab.realtime.children import last_line
from edged.lab.realtime.flags import option_texts
from edged.lab.realtime.merge import merge
from edged.lab.realtime.messages import Finished, RunConfig, Started
from edged.lab.results import Results
from edged.policies import load_policy
from edged.system.plugins import modules_from

MAX_DAEMONS = 200
_DRIVER_LOG = "driver.log"
_LEAVING_TIME = 20.0


class RealTimeBackend:
    """By itself, this is the `local` backend, which runs real daemons on loopback."""

    network = "edged.lab.realtime.network:Network"
    has_links = False
    wrapper: tuple[str, ...] = ()  # The command under which the driver runs.

    def check(self, scenario: Scenario) -> None:
        if sys.platform != "linux":
            raise EdgedError("real-time runs need Linux; use --backend sim")
        returns = sum(isinstance(e, ComputerReturns | DispatcherReturns) for e in scenario.events)
        daemons = 1 + len(scenario.dispatchers) + len(scenario.computers) + returns
        if daemons > MAX_DAEMONS:
            raise EdgedError(
                f"{scenario.name} needs {daemons} daemons, and a real-time run may have"
                f" {MAX_DAEMONS}; use --backend sim"
            )
        if not self.has_links and any(isinstance(e, LinksChange) for e in scenario.events):
            raise EdgedError(
                f"{scenario.name} cuts a link, and loopback has none; use --backend sim or mininet"
            )
        _check_workflows(scenario)
        _check_policy(scenario)

    def run(self, scenario: Scenario, results: Results) -> None:
        folder, token = results.folder.absolute(), secrets.token_urlsafe()
        notice = folder / ingress.FILE_NAME
        check_replaceable(notice)
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory("", ".run-", folder)))
            stack.callback(notice.unlink, missing_ok=True)
            sockets = stack.enter_context(ingress.listen(scenario))
            addresses = {node: "{}:{}".format(*s.getsockname()) for node, s in sockets.items()}
            call_in = ingress.CallIn(addresses, scratch / "token")
            call_in.token_file.write_text(token)  # Only this user can enter the folder.
            descriptors = {node: each.fileno() for node, each in sockets.items()}
            leftovers = (notice, results.path.absolute())
            config = RunConfig(scenario, self.network, scratch, token, descriptors, leftovers)
            pipe = stack.enter_context(self._driver(config))
            while True:
                match _receive(pipe, scratch):
                    case methodcaller() as record:
                        record(results)
                    case Started():
                        call_in.publish(notice)
                        self.started(call_in, results)
                    case EdgedError() as cause:
                        raise EdgedError(f"{cause} (logs: {_keep_logs(scratch, results)})")
                    case Finished() as finished:
                        break
            merge(scratch, finished, results)
            if finished.log_errors:
                log_errors = "; ".join(finished.log_errors[:3])
                results.warn(f"{log_errors} (logs: {_keep_logs(scratch, results)})")

    def started(self, call_in: ingress.CallIn, results: Results) -> None:
        """Called as the run begins. The run does not wait for it, so it may make calls."""
        node, address = next(iter(call_in.addresses.items()))
        flags = shlex.join(["--dispatcher", address, "--token-file", str(call_in.token_file)])
        results.notify(f"running; to call in from {node}: edged call NAME {flags}")

    @contextmanager
    def _driver(self, config: RunConfig) -> Iterator[Connection]:
        ours, theirs = multiprocessing.Pipe()
        module = "edged.lab.realtime.driver"
        with theirs, (config.scratch / _DRIVER_LOG).open("wb") as log:
            process = subprocess.Popen(
                [*self.wrapper, sys.executable, "-P", "-m", module, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=_environment(config.scenario),
                pass_fds=[theirs.fileno(), *config.ingress.values()],
                start_new_session=True,  # It must outlive a signal to our whole group, to clear up.
            )
        try:
            with suppress(ConnectionError):  # Its log will say why.
                ours.send(config)
            yield ours
        finally:
            with ours, suppress(OSError):
                ours.send(None)  # We are alive, and will remove the files ourselves.
            try:
                process.wait(_LEAVING_TIME)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _receive(pipe: Connection, scratch: Path) -> object:
    try:
        return pipe.recv()
    except (EOFError, ConnectionError):
        return EdgedError(f"the run's driver died: {last_line(scratch / _DRIVER_LOG)}")


def _keep_logs(scratch: Path, results: Results) -> str:
    kept = tempfile.mkdtemp(prefix="logs-", dir=results.folder)
    for log in scratch.glob("*.log"):
        shutil.copy(log, kept)
    return kept


def _environment(scenario: Scenario) -> dict[str, str]:
    """One in which a module is found if this process, or the scenario, would find it."""
    paths = [*map(Path, sys.path), Path(edged.__file__).parent.parent, scenario.folder, Path()]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(dict.fromkeys(os.path.abspath(path) for path in paths)),
        "PYTHONUNBUFFERED": "1",
        "OPENBLAS_NUM_THREADS": "1",  # Or each daemon's NumPy starts a thread for each core.
    }


def _check_workflows(scenario: Scenario) -> None:
    room = Limits().bytes // 2  # A dispatcher lets no one client fill it.
    for name, workflow in scenario.workflows.items():
        if workflow.in_fleet:
            raise EdgedError(
                f'workload {name}: driver = "fleet" runs in virtual time alone;'
                ' use --backend sim, or driver = "client"'
            )
        data = max(workflow.peak_input(), *(task.output for task in workflow.tasks))
        if data > room:
            raise EdgedError(
                f"workload {name}: its tasks hold {data / 1e6:,.0f} MB at once, and real daemons"
                f" take {room / 1e6:.0f} MB; lower workflow.scale.data, or use --backend sim"
            )


def _check_policy(scenario: Scenario) -> None:
    if scenario.policy.startswith("__main__:"):
        raise EdgedError(f"a daemon cannot import {scenario.policy}: move the class to a module")
    with modules_from(scenario.folder):
        from_flags: Any = load_policy(scenario.policy, option_texts(scenario))
    intended: Any = policy_maker(scenario)
    for name, value in intended.keywords.items():
        if from_flags.keywords[name] != value:
            raise EdgedError(
                f"policy {scenario.policy}: a daemon would get the option {name} as text;"
                " annotate it as bool, int, float or str"
            )
