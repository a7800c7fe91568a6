"""Starting one real lambda and calling it, with no daemon around it."""

import tempfile
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from edged.calls import Request
from edged.computer.config import load_config
from edged.computer.instances.virtual import execute_on
from edged.computer.real import make_runner, read_recipe
from edged.computer.workers.cores import Cores
from edged.computer.workers.home import Home
from edged.computer.workers.program import program_for
from edged.computer.workers.trial import try_out
from edged.system.clock import SteadyClock


def scratch_folder(case):
    return Path(case.enterContext(tempfile.TemporaryDirectory()))


def saved(case, content, name="file"):
    path = scratch_folder(case) / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def made(case, path, name="f", **home):
    config, clock = load_config(path), SteadyClock(reactor)
    home = Home(Cores(clock, config.cores), **home)
    runner = make_runner(name, read_recipe(config.lambdas[name]), reactor, clock, home)
    case.addCleanup(runner.stop)
    return runner


def started(case, path, name="f", **home):
    runner = made(case, path, name, **home)
    runner.start().addErrback(lambda _: None)  # Its calls show that.
    return runner


def check(config):
    """The trial of a computer that is starting, with no end to its patience."""
    programs = {name: program_for(settings) for name, settings in config.lambdas.items()}
    return try_out(programs, Home(Cores(reactor, config.cores)))


def call(runner, data=b"", **fields):
    """The result has a `ticket`, with which the caller leaves."""
    answer = Deferred()
    request = Request("f", data, len(data), **fields)
    answer.ticket = execute_on(runner, request, answer.callback, runner.clock.seconds())
    return answer


async def eventually(condition):
    """Trial's own timeout ends the wait if the condition never holds."""
    while not condition():
        await deferLater(reactor, 0.01)
