"""Answers the controller's questions about the calls in a daemon's own records."""

import sqlite3
from collections.abc import Callable

from twisted.internet.defer import DeferredLock
from twisted.internet.threads import deferToThread

from edged.files.settings import Section
from edged.net.wire.operations import Invocation, Json, Operations
from edged.telemetry import call_trace
from edged.telemetry.call_list import Selection
from edged.telemetry.call_tree import children_of
from edged.telemetry.reading import has_rows, open_joined
from edged.telemetry.writer import Writer

MAX_LISTED = 10_000


def read_selection(given: Section) -> Selection:
    given.allow("name", "slowest", "failed", "limit", "within")
    return Selection(
        given.text("name", None),
        given.boolean("slowest", False),
        given.boolean("failed", False),
        given.integer("limit", 20, minimum=1, maximum=MAX_LISTED),
        given.integer("within", 0, minimum=0, maximum=2**62),
    )


def serve_records(operations: Operations, writer: Writer | None, table: str) -> None:
    """One query runs at a time, so that they cannot take all the reactor's threads."""
    lock = DeferredLock()

    async def query(read: Callable[[sqlite3.Connection], Json], nothing: Json) -> Json:
        def run() -> Json:
            assert writer is not None
            with open_joined([writer.path]) as connection:
                return read(connection)

        async with lock:
            return await deferToThread(run) if writer else nothing

    async def list_calls(invocation: Invocation) -> Json:
        selection = read_selection(invocation.arguments)
        return await query(
            lambda db: {"recorded": has_rows(db, table), "calls": selection.read(db, table)},
            {"recorded": False, "calls": []},
        )

    async def find_rows(invocation: Invocation) -> Json:
        call_id = call_trace.parse_call_id(invocation.arguments.text("id"))
        return await query(
            lambda db: {"rows": call_trace.rows_of(db, table, call_id)}, {"rows": []}
        )

    async def find_children(invocation: Invocation) -> Json:
        parents = list(map(call_trace.parse_call_id, invocation.arguments.text("ids").split()))
        return await query(lambda db: {"rows": children_of(db, parents)}, {"rows": []})

    operations.add("records.children", find_children)
    operations.add("records.calls", list_calls)
    operations.add("records.rows", find_rows)
