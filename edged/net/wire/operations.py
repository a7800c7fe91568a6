"""Named requests with JSON arguments and results, which commands, the page and daemons share."""

import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from inspect import isawaitable
from typing import Any

from edged.calls import quoted
from edged.errors import EdgedError
from edged.files.settings import Section
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Right
from edged.net.wire.control import ControlChannel, Report
from edged.net.wire.session import Session

Json = dict[str, Any]


@dataclass(frozen=True)
class Invocation:
    actor: str  # Who asks, as the records name them.
    arguments: Section
    report: Report = lambda progress: None
    session: Session | None = None  # If it came to the controller's port.


Work = Callable[[Invocation], Json | Awaitable[Json]]


class Operations:
    """A daemon's table of them. Only the controller may ask a computer or a dispatcher."""

    def __init__(self) -> None:
        self._table: dict[str, tuple[Work, Right]] = {}

    def add(self, name: str, work: Work, right: Right = Right.DEPLOY) -> None:
        self._table[name] = work, right

    def __contains__(self, name: str) -> bool:
        return name in self._table

    def right_for(self, name: str) -> Right:
        return self._find(name)[1]

    async def run(self, name: str, invocation: Invocation) -> Json:
        """The caller has checked the right. Raises EdgedError with a cause for the user."""
        result = self._find(name)[0](invocation)
        return await result if isawaitable(result) else result

    async def answer(
        self, asked: pb.Operation, actor: str, report: Report, session: Session | None = None
    ) -> pb.Answer:
        arguments = Section(parse_object(asked.arguments), "")
        result = await self.run(asked.name, Invocation(actor, arguments, report, session))
        return pb.Answer(data=json.dumps(result).encode())

    def _find(self, name: str) -> tuple[Work, Right]:
        if name not in self._table:
            raise EdgedError(f"this daemon has no operation {quoted(name)}: upgrade it")
        return self._table[name]


async def perform(
    channel: ControlChannel, name: str, arguments: Json | None = None, report: Report | None = None
) -> Json:
    """Have the peer run an operation."""
    asked = pb.Operation(name=name, arguments=json.dumps(arguments or {}).encode())
    return parse_object((await channel.ask(report, operation=asked)).data)


def parse_object(data: bytes) -> Json:
    try:
        if isinstance(value := json.loads(data), dict):
            return value
    except (ValueError, RecursionError):
        pass
    raise EdgedError("a JSON object was expected")
