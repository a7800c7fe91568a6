"""Fetches calls from the records of dispatchers and computers, and makes a call for the page."""

from collections.abc import Collection

from twisted.internet.defer import DeferredList

from edged.calls import quoted
from edged.controller.daemons import Connected, ConnectedDaemons
from edged.controller.registry import Registry
from edged.daemon.records import read_selection
from edged.errors import EdgedError
from edged.net.wire.operations import Invocation, Json, perform
from edged.telemetry.call_trace import join_rows, parse_call_id
from edged.telemetry.call_tree import CallTree

_PATIENCE = 30.0  # A daemon may have to read all of its records.


class Calls:
    def __init__(self, daemons: ConnectedDaemons, registry: Registry) -> None:
        self._registry = registry
        self._daemons = daemons

    async def find(self, invocation: Invocation) -> Json:
        """Computers tell of calls only if no dispatcher has recorded any."""
        selection, given = read_selection(invocation.arguments), dict(invocation.arguments.table)
        answers, silent = await self._ask("dispatcher", "records.calls", given)
        if not any(answer["recorded"] for answer in answers):
            answers, more = await self._ask("computer", "records.calls", given)
            silent += more
        calls = selection.best([call for answer in answers for call in answer["calls"]])
        return {"calls": calls, "silent": silent}

    async def show(self, invocation: Invocation) -> Json:
        given = {"id": str(parse_call_id(invocation.arguments.allow("id").text("id")))}
        sent, silent = await self._ask("dispatcher", "records.rows", given)
        dispatches = [row for answer in sent for row in answer["rows"]]
        names = {row["computer"] for row in dispatches}
        ran, more = await self._ask("computer", "records.rows", given, names)
        silent += more + sorted(names - {each.name for each in self._daemons.find("computer")})
        trace = join_rows(dispatches, [row for answer in ran for row in answer["rows"]])
        if not trace.attempts:
            raise EdgedError(
                f"no connected daemon has a row of call {given['id']}; a daemon writes none for a"
                " call that it refuses at once, and may need a second to write the others"
            )
        tree = CallTree(int(given["id"]))
        while tree.wanted:
            parents, rows = {"ids": " ".join(map(str, tree.wanted))}, []
            for role in ("dispatcher", "computer"):
                answers, more = await self._ask(role, "records.children", parents)
                rows += [row for answer in answers for row in answer["rows"]]
                silent += [name for name in more if name not in silent]
            tree.add(rows)
        return trace.as_json() | {"nested": tree.as_json(), "silent": silent}

    async def send(self, invocation: Invocation) -> Json:
        name = invocation.arguments.text("dispatcher", "")
        if not (found := self._daemons.find("dispatcher", name)):
            raise EdgedError(f"no dispatcher{f' {quoted(name)}' * bool(name)} is connected")
        given = {key: v for key, v in invocation.arguments.table.items() if key != "dispatcher"}
        result = await perform(found[0].channel, "calls.send", given, invocation.report)
        return result | {"dispatcher": found[0].name}

    async def _ask(
        self, role: str, name: str, given: Json, only: Collection[str] = ()
    ) -> tuple[list[Json], list[str]]:
        """The answers, and the names of daemons that gave none. Processes share their records."""
        daemons: dict[str, Connected] = {
            each.name: each for each in self._daemons.find(role) if not only or each.name in only
        }
        asked = [daemon.ask(name, given, _PATIENCE) for daemon in daemons.values()]
        outcomes = await DeferredList(asked, consumeErrors=True)
        silent = [name for name, (ok, _) in zip(daemons, outcomes, strict=True) if not ok]
        if role == "dispatcher":  # One of an earlier release cannot be asked.
            silent += sorted({each.name for each in self._registry.dispatchers} - daemons.keys())
        return [answer for ok, answer in outcomes if ok], silent
