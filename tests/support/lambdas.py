"""Starting one real lambda and calling it, with no daemon around it."""

import tempfile
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from edged.calls import Code, Request, Response
from edged.computer.config import load_config
from edged.computer.instances.pool import InstancePool
from edged.computer.lambdas import warmed_up
from edged.computer.real import real_spec, take_snapshot
from edged.computer.runner import Job
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.cores import Cores
from edged.computer.workers.program import program_for
from edged.computer.workers.trial import try_out
from edged.system.clock import SteadyClock


def scratch_folder(case):
    return Path(case.enterContext(tempfile.TemporaryDirectory()))


def saved(case, content, name="file"):
    path = scratch_folder(case) / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


class Pool(InstancePool):
    clock = SteadyClock(reactor)
    start = warmed_up

    @property
    def pids(self):
        return [each.child.pid for each in (*self.instances, *self._leaving) if each.child.pid]

    def end(self):
        stopped = Deferred()
        self.stop("the test ended", lambda: stopped.callback(None))
        return stopped


class Call(Job):
    def cancel(self):
        if self.work is not None:
            self.work.cancel()
        elif not (self.started or self.answer.called):
            self.pool.dequeue(self)
            self.finish(Response(Code.CANCELLED))

    def finish(self, response):
        self.work = None
        self.answer.callback(response)


def made(case, path, name="f", **home):
    config = load_config(path)
    home = ProcessContext(Cores(Pool.clock, config.cores), **home)
    spec = real_spec(name, take_snapshot(config.lambdas[name]), home, reactor, Pool.clock)
    pool = Pool(spec, Pool.clock)
    case.addCleanup(pool.end)
    return pool


def started(case, path, name="f", **home):
    runner = made(case, path, name, **home)
    runner.start().addErrback(lambda _: None)  # Its calls show that.
    return runner


def check(config):
    """The trial of a computer that is starting, with no end to its patience."""
    programs = {name: program_for(settings) for name, settings in config.lambdas.items()}
    return try_out(programs, ProcessContext(Cores(reactor, config.cores)))


def call(runner, data=b"", **fields):
    """The result has a `ticket`, with which the caller leaves."""
    answer = Deferred()
    answer.ticket = job = Call(Request("f", data, len(data), **fields), Pool.clock.seconds())
    job.pool, job.answer = runner, answer
    runner.submit(job)
    return answer


async def eventually(condition):
    """Trial's own timeout ends the wait if the condition never holds."""
    while not condition():
        await deferLater(reactor, 0.01)
