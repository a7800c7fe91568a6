"""Takes a running computer out of service, and back in, when the controller asks."""

from collections.abc import Awaitable, Callable
from pathlib import Path

from twisted.internet.task import deferLater

from edged.daemon.base import Daemon, log
from edged.daemon.document import Document
from edged.net.wire.control import cause_of
from edged.net.wire.operations import Invocation, Json

_LINGER = 0.5  # For calls that were on their way when the offers were withdrawn.


class Drain:
    """It is saved, since after a restart dispatchers may connect before the controller does."""

    def __init__(
        self,
        daemon: Daemon,
        file: Path,
        announce: Callable[[], object],
        wind_down: Callable[[], object],
        configure: Callable[[], Awaitable[None]],
    ) -> None:
        self._saved = Document(file, lambda: file.parent.mkdir(parents=True, exist_ok=True))
        self.offers_nothing = bool(self._saved.data)
        self.is_idle = self.offers_nothing  # Its calls have ended, and its instances may stop.
        self._daemon = daemon
        self._announce = announce
        self._wind_down = wind_down
        self._configure = configure
        daemon.operations.add("computer.drain", self._set)

    async def _set(self, asked: Invocation) -> Json:
        if (wanted := asked.arguments.boolean("drained")) != self.offers_nothing:
            self.offers_nothing = wanted
            self._announce()
            try:
                async with self._saved.change() as saved:
                    saved.clear()
                    saved |= {"drained": True} if wanted else {}
            except OSError as error:
                log.warn("cannot save whether it is drained: {cause}", cause=cause_of(error))
        if wanted and not self.is_idle:
            await deferLater(self._daemon.reactor, _LINGER)
            if self.offers_nothing:
                self._wind_down()
            await self._daemon.wait_for(
                lambda: not (self.offers_nothing and self._daemon.in_flight)
            )
        if wanted == self.offers_nothing != self.is_idle:
            self.is_idle = wanted
            await self._configure()
            self._announce()
        return {"drained": self.is_idle}
