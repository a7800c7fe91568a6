"""Receives a job's large input into a file, from which a function's worker then reads it."""

import secrets
import shutil
from pathlib import Path

from twisted.internet.defer import CancelledError, Deferred, DeferredLock
from twisted.internet.threads import deferToThread

from edged.calls import Code, Handler, Reply, Request, Response
from edged.daemon import spool
from edged.deployment.tasks import abandon
from edged.net.wire.control import cause_of
from edged.system.clock import Cancellable, Clock

_MOST = 8  # That arrive at once.
_LINGER = 60.0  # A worker may yet read the input of a call that was given up.


class LargeInputs:
    def __init__(self, computer: Handler, folder: Path, clock: Clock) -> None:
        self._clock = clock
        self.arriving = 0
        self._computer = computer
        self._folder = folder
        self._clearing = DeferredLock()
        self._is_cleared = False

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        if self.arriving >= _MOST:
            reply(Response(Code.OVERLOADED, message=f"{_MOST} large inputs are arriving already"))
            return None
        path = self._folder / secrets.token_hex(8)
        return Deferred.fromCoroutine(self._serve(request, reply, path))

    async def _serve(self, request: Request, reply: Reply, path: Path) -> None:
        answered: Deferred[Response] = Deferred()
        ticket, linger = None, 0.0
        try:
            await self._receive(request, path)
            request.inflow, request.file, linger = None, path, _LINGER
            ticket = self._computer.handle(request, answered.callback)
            response = await answered
            linger *= response.code is not Code.OK
            reply(response)
        except CancelledError:
            if ticket is not None:
                ticket.cancel()
        except OSError as error:
            reply(Response(Code.FAILED, message=f"cannot keep the input: {cause_of(error)}"))
        finally:
            self._clock.callLater(linger, lambda: abandon(deferToThread(path.unlink), cancel=False))

    async def _receive(self, request: Request, path: Path) -> None:
        assert request.inflow is not None
        self.arriving += 1
        try:
            async with self._clearing:
                if not self._is_cleared:  # Of what a crash has left.
                    await deferToThread(shutil.rmtree, self._folder, True)
                    self._is_cleared = True
            await spool.save(request.inflow, path, durable=False)
        finally:
            self.arriving -= 1
