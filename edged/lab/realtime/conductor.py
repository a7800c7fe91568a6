"""The process that holds a run together, and that ends all of it when the user's process goes."""

import gc
import os
import pkgutil
import resource
import shutil
import sys
import threading
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection

from twisted.internet.defer import Deferred

from edged.errors import EdgedError
from edged.lab import inputs
from edged.lab.model import Scenario, Workload
from edged.lab.realtime import process_tree, reactor
from edged.lab.realtime.messages import Dismissed, Failed, Orders, Report
from edged.lab.realtime.performance import Performance
from edged.vision.faces import load_cropping


def main() -> None:
    """The one argument is the descriptor of the line to the user's process."""
    line = Connection(int(sys.argv[1]))
    orders: Orders = line.recv()
    for descriptor in (line.fileno(), *orders.doors.values()):
        os.set_inheritable(descriptor, False)
    process_tree.adopt_orphans()
    # Not a daemon thread: whatever becomes of this one, the process lasts until it has cleared up.
    threading.Thread(target=_clear_up_when_left, args=(line, orders)).start()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 2**16), most_files))

    def tell(report: Report) -> None:
        with suppress(OSError):  # The other thread is about to end us.
            line.send(report)

    async def conduct() -> None:
        try:
            network = pkgutil.resolve_name(orders.network)(orders.scenario, orders.scratch, tell)
            performance = Performance(loop, orders, network, tell)
            _read_pictures(orders.scenario)
            gc.freeze()  # Or a full collection would hold up the calls that fall due meanwhile.
            tell(await performance.run())
        except EdgedError as error:
            tell(Failed(str(error)))
        except Exception as error:
            traceback.print_exc()
            tell(Failed(f"the run broke down: {type(error).__name__}: {error}"))

    loop = reactor.install()
    loop.callWhenRunning(lambda: Deferred.fromCoroutine(conduct()))
    loop.run(installSignalHandlers=False)


def _read_pictures(scenario: Scenario) -> None:
    """Now, rather than while calls are due."""
    for workload in scenario.workloads:
        if isinstance(workload, Workload):
            for file in workload.sizes.pictures:
                inputs.picture(file)
            if workload.then and workload.then.sizes is None:
                load_cropping()


def _clear_up_when_left(line: Connection, orders: Orders) -> None:
    try:
        dismissed = isinstance(line.recv(), Dismissed)
    except (EOFError, OSError):
        dismissed = False
    try:
        process_tree.kill_all()
        if not dismissed:
            shutil.rmtree(orders.scratch, ignore_errors=True)
            for file in orders.leftovers:
                file.unlink(missing_ok=True)
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
