"""One worker or server of a deployed lambda."""

from collections.abc import Callable

from twisted.internet.defer import Deferred, succeed

from edged.calls import Reply, Request
from edged.computer.instances.spec import Outcome
from edged.computer.instances.virtual import execute_on
from edged.computer.pooled import RealRunner
from edged.computer.workers.cores import resident_memory
from edged.errors import EdgedError
from edged.system.clock import Cancellable

LEAST_FOOTPRINT = 100_000  # Of one with no process, since a keeper ranks by worth for each byte.


class RealInstance:
    def __init__(
        self,
        make: Callable[[], RealRunner],
        started: Callable[[RealRunner, int], object],
        tells_cause: bool,
    ) -> None:
        """The cause of a failed start may hold a secret, and outside a trial callers get it."""
        self._make = make
        self._runner: RealRunner | None = None
        self._started = started
        self._tells_cause = tells_cause

    def start(self, done: Outcome) -> None:
        Deferred.fromCoroutine(self._start()).addCallback(done)

    def execute(self, request: Request, done: Reply) -> Cancellable | None:
        assert self._runner is not None
        return execute_on(self._runner, request, done, self._runner.clock.seconds())

    def memory(self) -> int:
        pids = self._runner.pids if self._runner else ()
        return max(LEAST_FOOTPRINT, sum(map(resident_memory, pids)))

    def stop(self, done: Callable[[], object]) -> None:
        (self._runner.stop() if self._runner else succeed(None)).addCallback(lambda _: done())

    async def _start(self) -> str:
        try:
            self._runner = self._make()
            await self._runner.start(workers=1)
        except EdgedError as error:
            # With no runner, the cause only names a file of its `env`.
            return (
                "`edged logs` shows why" if self._runner and not self._tells_cause else str(error)
            )
        self._started(self._runner, self.memory())
        return ""
