"""`edged explain`: one call's attempts, what was predicted, and where the time went."""

import argparse
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from edged.analysis.call_trace import Attempt, CallTrace, trace_call
from edged.calls import quoted
from edged.errors import EdgedError
from edged.files.output import Table, printable, to_json
from edged.telemetry.reading import STATE

_WITHIN_COMPUTER = ("cold start", "queue", "running")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("call_id", metavar="CALL_ID", help="as in `edged calls`, X-Edged-Call-Id or an error")
    add("databases", metavar="DB", nargs="*", default=[STATE], help=f"(default: {STATE})")
    add("--json", action="store_true", help="print the rows and figures as JSON, in seconds")


def run(arguments: argparse.Namespace) -> int:
    text = arguments.call_id.strip()
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) < 2**63):
        raise EdgedError(f"{quoted(text)} is not a call's identifier, which is up to 19 digits")
    found = trace_call(int(text), arguments.databases)
    if not found:
        raise EdgedError(
            f"these databases have no row of call {text}; a daemon writes none for a call that it"
            " refuses at once, and may need a second to write the others"
        )
    if arguments.json:
        print(to_json([_as_data(trace) for trace in found]))
    else:
        print("\n\n".join(paragraph for trace in found for paragraph in _as_text(trace)))
    return 0


def _as_data(trace: CallTrace) -> dict[str, Any]:
    attempts = [
        {"dispatch": attempt.dispatch, "execution": attempt.execution, "parts": attempt.parts()}
        for attempt in trace.attempts
    ]
    return {"run": trace.run, "call": trace.call, "attempts": attempts, "time": trace.shares()}


def _as_text(trace: CallTrace) -> Iterator[str]:
    yield "\n".join(map(printable, _opening(trace)))
    for number, attempt in enumerate(trace.attempts, start=1):
        yield _attempt(number, attempt)
    if len(shares := trace.shares()) > 1:
        total = sum(shares.values())
        rows = [[name, _ms(seconds), f"{seconds / total:.0%}"] for name, seconds in shares.items()]
        yield str(Table("Where the time went", ["", "ms", "share"], rows))


def _opening(trace: CallTrace) -> Iterator[str]:
    row, call = trace.first_row, trace.call
    when = f"{row['time']:.3f} s into {trace.run}"
    if not trace.run:
        when = f"{datetime.fromtimestamp(row['time'], UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3] + " UTC"
    size = f"{row['input_size']:,} byte{'s' * (row['input_size'] != 1)}"
    yield f"Call {row['call_id']} of {row['lambda_name']}, with {size}, at {when}"
    for name in {each.dispatch["key_name"] for each in trace.attempts if each.dispatch} - {None}:
        yield f"It was made with the key {name}."
    if call is None:
        yield "No client's row is in these databases."
    else:
        source = f" from {call['responder']}" if call["responder"] else ""
        yield f"Client {call['client']} got {call['code']}{source} after {_ms(call['delay'])} ms."
    if not trace.attempts:
        yield "No dispatcher's or computer's row is in these databases."


def _attempt(number: int, attempt: Attempt) -> str:
    way = f"from {attempt.dispatch['node']} to" if attempt.dispatch else "on"
    title = f"Attempt {number}, {way} {attempt.computer}: {attempt.code}"
    title += f" after {_ms(attempt.delay)} ms"
    if attempt.first_byte is not None:
        title += f", the first byte after {_ms(attempt.first_byte)} ms"
    if attempt.execution is not None and attempt.execution["code"] != attempt.code:
        title += f" (there it ended {attempt.execution['code']})"
    predicted = attempt.predictions()
    rows = [
        ["  " * (name in _WITHIN_COMPUTER) + name, _ms(seconds), _ms(predicted.get(name))]
        for name, seconds in attempt.parts().items()
        if seconds is not None or predicted.get(name) is not None
    ]
    return str(Table(title, ["ms", "measured", "predicted"], rows)) if rows else printable(title)


def _ms(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds * 1e3:,.2f}"
