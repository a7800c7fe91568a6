"""A worker's main function: it loads one function, and serves calls until its pipe closes."""

from __future__ import annotations

import os
import sys

from edged.errors import EdgedError
from edged.worker import pipe, standard
from edged.worker.channel import Channel, trace
from edged.worker.loading import load, use_sources


def main(path: list[str], calls: int, answers: int, shared: int) -> None:
    channel = Channel.active = Channel(calls, answers, shared)
    setup = channel.setup
    os.dup2(2, 1)  # One pipe keeps the order of what is printed.
    sys.stdout = sys.stderr
    try:
        if setup["folder"]:
            os.chdir(setup["folder"])
        standard.use_path([*setup["search_path"], *path])
        use_sources(setup["sources"])
        function, takes_request, is_async = load(setup["target"], setup["arguments"])
    except EdgedError as error:
        channel.send(pipe.FAILED, 0, str(error)[:1000].encode(errors="replace"))
    except BaseException as error:
        traceback = standard.run(standard.module, "traceback")
        summary = "".join(standard.run(traceback.format_exception_only, type(error), error))
        cause = f"cannot load {setup['target']}: {summary}"[:1000]
        channel.send(pipe.FAILED, 0, cause.encode(errors="replace"), trace(error))
    else:
        overlaps = is_async and not setup["batch"]
        if overlaps:
            from edged.worker.overlapping import Overlapping

            serve = Overlapping(channel, function, takes_request).serve
        else:
            from edged.worker.serial import Serial

            serve = Serial(channel, function, takes_request).serve
        channel.send(pipe.READY, 0, b"%d %d %d" % (os.getpid(), takes_request, overlaps))
        serve()
    # A normal exit would wait for any thread that the function has started.
    os._exit(0)
