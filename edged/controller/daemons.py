"""The computers and dispatchers that the controller can ask to run an operation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred, DeferredList

from edged.errors import EdgedError
from edged.net.wire.control import ControlChannel
from edged.net.wire.operations import Json, perform
from edged.net.wire.session import Session

PATIENCE = 5.0


@dataclass(eq=False)
class Connected:
    role: str
    name: str  # Shared by the processes of one dispatcher.
    session: Session
    channel: ControlChannel
    reactor: Any

    def ask(
        self, name: str, arguments: Json | None = None, timeout: float = PATIENCE
    ) -> Deferred[Json]:
        """Fails with EdgedError."""

        def late(*_: object) -> Json:
            raise EdgedError(f"the {self.role} {self.name} did not answer within {timeout:g} s")

        asked = Deferred.fromCoroutine(perform(self.channel, name, arguments))
        return asked.addTimeout(timeout, self.reactor, late)


class ConnectedDaemons:
    """Those of a release without operations are left out."""

    def __init__(self) -> None:
        self.by_session: dict[Session, Connected] = {}
        self.on_connect: list[Callable[[Connected], object]] = []

    def add(self, daemon: Connected) -> None:
        self.by_session[daemon.session] = daemon
        for listener in self.on_connect:
            listener(daemon)

    def find(self, role: str = "", name: str = "") -> list[Connected]:
        daemons = self.by_session.values()
        return [each for each in daemons if role in ("", each.role) and name in ("", each.name)]

    async def ask_all(
        self, role: str, name: str, arguments: Json | None = None, timeout: float = PATIENCE
    ) -> dict[Connected, Json]:
        """An empty role means both. A daemon that fails to answer is left out."""
        daemons = self.find(role)
        asked = [daemon.ask(name, arguments, timeout) for daemon in daemons]
        outcomes = await DeferredList(asked, consumeErrors=True)
        return {each: result for each, (ok, result) in zip(daemons, outcomes, strict=True) if ok}
