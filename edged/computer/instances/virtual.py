"""Instances of deployed lambdas that are made of runners."""

from collections.abc import Callable

from edged.calls import Code, Reply, Request, Response
from edged.computer.instances.spec import InstanceSpec, Outcome
from edged.computer.runner import Job, Runner
from edged.placement.settings import Terms
from edged.system.clock import Cancellable, Clock


class _Errand(Job):
    __slots__ = ("done", "runner")

    done: Reply
    runner: Runner | None  # None once it has ended.

    def cancel(self) -> None:
        if self.work is not None:
            self.work.cancel()
        elif self.runner is not None and not self.started:
            self.runner.withdraw(self)
            self.finish(Response(Code.CANCELLED))

    def finish(self, response: Response) -> None:
        self.task = self.work = self.runner = None
        self.done(response)


def execute_on(runner: Runner, request: Request, done: Reply, now: float) -> Cancellable | None:
    """`Instance.execute` for an instance that is a runner."""
    errand = _Errand(request, now)
    errand.done, errand.runner = done, runner
    runner.submit(errand)
    return errand if errand.runner else None


class VirtualInstance:
    """Of a simulated lambda or an echo: its start only takes time."""

    def __init__(self, runner: Runner, start_up: float, clock: Clock) -> None:
        self._runner = runner
        self._start_up = start_up
        self._clock = clock
        self._starting: Cancellable | None = None

    def start(self, done: Outcome) -> None:
        if self._start_up:
            self._starting = self._clock.callLater(self._start_up, self._started, done)
        else:
            done("")

    def execute(self, request: Request, done: Reply) -> Cancellable | None:
        return execute_on(self._runner, request, done, self._clock.seconds())

    def memory(self) -> None:
        return None

    def stop(self, done: Callable[[], object]) -> None:
        if self._starting is not None:
            self._starting.cancel()
        done()

    def _started(self, done: Outcome) -> None:
        self._starting = None
        done("")


def virtual_spec(runner: Runner, terms: Terms, clock: Clock) -> InstanceSpec:
    """One instance holds all the workers of such a lambda."""
    return InstanceSpec(runner.offer, terms, lambda: VirtualInstance(runner, terms.start_up, clock))
