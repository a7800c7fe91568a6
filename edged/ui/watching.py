"""Runs a page's queries again and again, and pushes each result that has changed.

A browser allows six connections to a host, so all of a page's queries share one.
"""

from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.task import deferLater

from edged.daemon.base import log
from edged.deployment.tasks import abandon
from edged.errors import EdgedError
from edged.files.settings import Section
from edged.net.wire.control import cause_of
from edged.net.wire.operations import Json

MAX_QUERIES = 16
INTERVAL = 2.0
_BYTES_A_SECOND = 50_000  # Of one query. A long result costs the controller more to make, too.
_POLL = 0.05
_READ_ONLY = (".list", ".show")

Run = Callable[[str, Section], Awaitable[Json]]


async def watch(
    given: Section,
    run: Run,
    push: Callable[[Json], int],
    is_behind: Callable[[], bool],
    reactor: Any,
) -> NoReturn:
    """`push` returns the bytes that it sent.

    An empty line at each interval lets the page tell a quiet fleet from a lost connection.
    """

    async def repeat(number: int, name: str, arguments: Section, every: float) -> None:
        last: Json = {}
        while True:
            while is_behind():
                await deferLater(reactor, _POLL)
            line, size = await _outcome(run(name, arguments)), 0
            if cursor := line.get("result", {}).get("next"):
                arguments = Section({**arguments.table, **cursor}, "")
            if line != last:
                size = push({"query": number} | (last := line))
            await deferLater(reactor, max(every, size / _BYTES_A_SECOND))

    queries = [_read(query) for query in given.sections("queries")]
    if len(queries) > MAX_QUERIES:
        raise EdgedError(f"a watch takes at most {MAX_QUERIES} queries")
    tasks = [Deferred.fromCoroutine(repeat(n, *query)) for n, query in enumerate(queries)]
    try:
        while True:
            if not is_behind():
                push({})
            await deferLater(reactor, INTERVAL)
    finally:
        for task in tasks:
            abandon(task)


async def _outcome(result: Awaitable[Json]) -> Json:
    """One query's failure does not end the others."""
    try:
        return {"result": await result}
    except CancelledError:
        raise
    except (EdgedError, OSError) as error:
        return {"error": cause_of(error)}
    except Exception:
        log.failure("a query of the web page failed")
        return {"error": "an internal error; see the controller's log"}


def _read(query: Section) -> tuple[str, Section, float]:
    query.allow("name", "arguments", "every")
    if not (name := query.text("name")).endswith(_READ_ONLY):
        raise query.error("only operations that end in .list or .show can be watched", "name")
    arguments = Section(query.section("arguments").table, "")
    return name, arguments, query.number("every", INTERVAL, minimum=0.5, maximum=3600)
