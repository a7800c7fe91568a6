"""The main program of a real-time run. It cleans up if the user's process dies."""

import gc
import os
import resource
import shutil
import sys
import threading
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from twisted.internet import reactor
from twisted.internet.defer import Deferred

from edged.errors import EdgedError
from edged.lab import inputs
from edged.lab.model import Scenario, Workload
from edged.lab.realtime import children
from edged.lab.realtime.messages import RemoteResults, RunConfig
from edged.lab.realtime.run import RealTimeRun
from edged.system import plugins
from edged.vision.faces import load_cropping


def main() -> None:
    """The one argument is the descriptor of the pipe to the user's process."""
    pipe = Connection(int(sys.argv[1]))
    config: RunConfig = pipe.recv()
    for descriptor in (pipe.fileno(), *config.ingress.values()):
        os.set_inheritable(descriptor, False)
    # Not a daemon thread: whatever becomes of this one, the process lasts until it has cleared up.
    threading.Thread(target=_clean_up_at_end, args=(pipe, config)).start()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 2**16), most_files))

    def send(message: object) -> None:
        with suppress(OSError):  # The other thread is about to end us.
            pipe.send(message)

    loop: Any = reactor
    results = RemoteResults(send)

    async def drive() -> None:
        try:
            network = plugins.load(config.network)(config.scenario, config.scratch, results)
            run = RealTimeRun(loop, config, network, results)
            _read_pictures(config.scenario)
            gc.freeze()  # Or a full collection would hold up the calls that fall due meanwhile.
            send(await run.execute())
        except EdgedError as error:
            send(EdgedError(str(error)))
        except Exception as error:
            traceback.print_exc()
            send(EdgedError(f"the run broke down: {type(error).__name__}: {error}"))

    loop.callWhenRunning(lambda: Deferred.fromCoroutine(drive()))
    loop.run(installSignalHandlers=False)


def _read_pictures(scenario: Scenario) -> None:
    """Now, rather than while calls are due."""
    for workload in scenario.workloads:
        if isinstance(workload, Workload):
            for file in workload.sizes.pictures:
                inputs.picture(file)
            if workload.then and workload.then.sizes is None:
                load_cropping()


def _clean_up_at_end(pipe: Connection, config: RunConfig) -> None:
    abandoned = True
    with suppress(EOFError, OSError):
        pipe.recv()
        abandoned = False
    try:
        children.kill_all()
        if abandoned:  # The user's process died, and so cannot remove the files.
            shutil.rmtree(config.scratch, ignore_errors=True)
            for file in config.leftovers:
                file.unlink(missing_ok=True)
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
