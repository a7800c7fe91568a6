"""Joins one call's rows from several databases, to show where its time went.

Each machine has its own clock, so times from different rows are only put in order, and every
figure is a duration or a difference of durations.
"""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from edged.calls import quoted
from edged.errors import EdgedError
from edged.telemetry.database import COLUMNS

Row = dict[str, Any]


@dataclass(frozen=True)
class Attempt:
    """It lacks a dispatch if the client called a computer, or that database was not given."""

    dispatch: Row | None
    execution: Row | None

    @property
    def computer(self) -> str:
        return str(self.dispatch["computer"] if self.dispatch else self._ran("node"))

    @property
    def code(self) -> str:
        return str(self._sent("code") or self._ran("code"))

    @property
    def delay(self) -> float:
        return float(self._sent("delay") or self._ran("processing_time") or 0.0)

    @property
    def first_byte(self) -> float | None:
        seconds: float | None = (self._sent if self.dispatch else self._ran)("first_byte")
        return seconds

    def delay_before(self, later: "Attempt") -> float:
        """The part of its delay that came before `later` was sent, since a hedge overlaps it."""
        if (
            self.code != "CANCELLED"
            or not self.dispatch
            or self._sent("node") != later._sent("node")
        ):
            return self.delay
        return min(self.delay, float(later._sent("time") - self._sent("time")))

    def parts(self) -> dict[str, float | None]:
        """Seconds. The computer's time is split further where its own row is there."""
        there = self._sent("processing_time")
        if there is None:
            there = self._ran("processing_time")
        # Work can go on after its caller has given up, and then nothing is known of the network.
        joined = self.dispatch is not None and there is not None and there <= self.delay
        parts = {"network": self.delay - there if joined else None, "computer": there}
        if self.execution is not None:
            cold, running = self._ran("cold_start") or 0.0, self._ran("service_time") or 0.0
            queued = max(0.0, (there or 0.0) - cold - running)
            parts |= {"cold start": self._ran("cold_start"), "queue": queued, "running": running}
        return parts

    def predictions(self) -> dict[str, float | None]:
        return {
            "network": self._sent("estimated_latency"),
            "computer": self._sent("estimated_processing_time"),
        }

    def _sent(self, column: str) -> Any:
        return self.dispatch[column] if self.dispatch else None

    def _ran(self, column: str) -> Any:
        return self.execution[column] if self.execution else None


@dataclass(frozen=True)
class CallTrace:
    call: Row | None  # The client's row.
    attempts: list[Attempt]
    run: str  # The file, if it is a run of the lab, whose times count from its start.
    nested: Row | None = None  # As `CallTree` gives them.

    @property
    def parent_id(self) -> int | None:
        rows = (row for each in self.attempts for row in (each.dispatch, each.execution) if row)
        return next((row["parent_id"] for row in rows if row.get("parent_id")), None)

    @property
    def first_row(self) -> Row:
        row = self.call or self.attempts[0].dispatch or self.attempts[0].execution
        assert row is not None
        return row

    def shares(self) -> dict[str, float]:
        """Where the time went, in parts that add up to the longest delay that was recorded."""
        if not self.attempts:
            return {}
        # An attempt that is cancelled after the answer is a hedge that lost.
        *earlier, last = self.attempts
        while earlier and last.code == "CANCELLED" and any(each.code == "OK" for each in earlier):
            last = earlier.pop()
        shares = {"earlier attempts": sum(attempt.delay_before(last) for attempt in earlier)}
        parts = last.parts()
        if last.dispatch is not None and parts["network"] is None:
            parts = {"last attempt": last.delay}
        elif last.execution is not None:
            del parts["computer"]
        shares |= {name: seconds or 0.0 for name, seconds in parts.items()}
        if self.call is not None:
            way = "client to dispatcher" if last.dispatch else "client to computer"
            shares = {way: (self.call["delay"] or 0.0) - sum(shares.values())} | shares
        return {name: seconds for name, seconds in shares.items() if seconds > 0}

    def as_json(self) -> dict[str, Any]:
        attempts = [
            {"dispatch": each.dispatch, "execution": each.execution, "parts": each.parts()}
            for each in self.attempts
        ]
        own = {"run": self.run, "call": self.call, "attempts": attempts, "time": self.shares()}
        return own | {"parent_id": self.parent_id and str(self.parent_id), "nested": self.nested}


def parse_call_id(text: str) -> int:
    text = text.strip()
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) < 2**63):
        raise EdgedError(f"{quoted(text)} is not a call's identifier, which is up to 19 digits")
    return int(text)


def rows_of(connection: sqlite3.Connection, table: str, call_id: int) -> list[Row]:
    columns = COLUMNS[table]
    query = f"SELECT {', '.join(columns)} FROM {table} WHERE call_id = ?"
    return [dict(zip(columns, row, strict=True)) for row in connection.execute(query, [call_id])]


def join_rows(
    sent: Iterable[Row], executed: Iterable[Row], calls: Iterable[Row] = (), run: str = ""
) -> CallTrace:
    dispatches, executions = _in_order(sent), _in_order(executed)
    ran: dict[int, Row] = {}
    # A call that came by two dispatchers may have been at one computer twice. The code tells which.
    for agreeing in (True, False):
        for number, dispatch in enumerate(dispatches):
            for row in executions:
                fits = row["code"] == dispatch["code"] or not agreeing
                if fits and row["node"] == dispatch["computer"] and row not in ran.values():
                    ran.setdefault(number, row)
        executions = [row for row in executions if row not in ran.values()]
    attempts = [Attempt(dispatch, ran.get(number)) for number, dispatch in enumerate(dispatches)]
    attempts += [Attempt(None, execution) for execution in executions]
    return CallTrace(next(iter(_in_order(calls)), None), attempts, run)


def _in_order(rows: Iterable[Row]) -> list[Row]:
    distinct = {tuple(row.values()): row for row in rows}  # A file and its copy tell it once.
    return sorted(distinct.values(), key=lambda row: row["time"])
