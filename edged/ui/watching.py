"""Runs a page's queries again and again, and pushes each result that has changed.

A browser allows six connections to a host, so all of a page's queries share one.
"""

from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from edged.deployment.tasks import abandon
from edged.errors import EdgedError
from edged.files.settings import Section
from edged.net.wire.operations import Json

MAX_QUERIES = 16
INTERVAL = 2.0
_READ_ONLY = (".list", ".show")

Run = Callable[[str, Section], Awaitable[Json]]


async def watch(
    given: Section,
    run: Run,
    push: Callable[[Json], None],
    is_behind: Callable[[], bool],
    reactor: Any,
) -> NoReturn:
    """An empty line at each interval lets the page tell a quiet fleet from a lost connection."""

    async def repeat(number: int, name: str, arguments: Section, every: float) -> None:
        last: Json = {}
        while True:
            if not is_behind():
                try:
                    line: Json = {"result": await run(name, arguments)}
                    arguments = Section({**arguments.table, **line["result"].get("next", {})}, "")
                except EdgedError as error:
                    line = {"error": str(error)}
                if line != last:
                    push({"query": number} | (last := line))
            await deferLater(reactor, every)

    queries = [_read(query) for query in given.sections("queries")]
    if len(queries) > MAX_QUERIES:
        raise EdgedError(f"a watch takes at most {MAX_QUERIES} queries")
    push({})
    failures: list[Any] = []
    tasks = [Deferred.fromCoroutine(repeat(n, *query)) for n, query in enumerate(queries)]
    try:
        for task in tasks:
            task.addErrback(failures.append)
        while not failures:
            await deferLater(reactor, INTERVAL)
            if not is_behind():
                push({})
        failures[0].raiseException()
        raise AssertionError
    finally:
        for task in tasks:
            abandon(task)


def _read(query: Section) -> tuple[str, Section, float]:
    query.allow("name", "arguments", "every")
    if not (name := query.text("name")).endswith(_READ_ONLY):
        raise query.error("only operations that end in .list or .show can be watched", "name")
    arguments = Section(query.section("arguments").table, "")
    return name, arguments, query.number("every", INTERVAL, minimum=0.5, maximum=3600)
