"""`edged explain`: one call's attempts, what was predicted, and where the time went."""

import argparse
from collections.abc import Iterator
from datetime import UTC, datetime

from edged.cli.deploy import controller_client
from edged.cli.records.fetching import ask_fleet
from edged.errors import EdgedError
from edged.files.output import Table, printable, to_json
from edged.telemetry.call_trace import Attempt, CallTrace, Row, parse_call_id
from edged.telemetry.reading import STATE

_WITHIN_COMPUTER = ("cold start", "queue", "running")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("call_id", metavar="CALL_ID", help="as in `edged calls`, X-Edged-Call-Id or an error")
    add("databases", metavar="DB", nargs="*", help=f"(default: ask the fleet, or read {STATE})")
    add("--json", action="store_true", help="print the rows and figures as JSON, in seconds")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    call_id = parse_call_id(arguments.call_id)
    found = _find(arguments, call_id)
    if not found:
        raise EdgedError(
            f"these databases have no row of call {call_id}; a daemon writes none for a call that"
            " it refuses at once, and may need a second to write the others"
        )
    if arguments.json:
        print(to_json([trace.as_json() for trace in found]))
    else:
        print("\n\n".join(paragraph for trace in found for paragraph in _as_text(trace)))
    return 0


def _find(arguments: argparse.Namespace, call_id: int) -> list[CallTrace]:
    given = {"id": str(call_id)}
    if not arguments.databases and (answer := ask_fleet(arguments, "calls.show", given)):
        attempts = [Attempt(each["dispatch"], each["execution"]) for each in answer["attempts"]]
        return [CallTrace(None, attempts, "", answer.get("nested"))]
    from edged.analysis.call_trace import trace_call  # Only now, as it needs the whole install.

    return trace_call(call_id, arguments.databases or [arguments.state])


def _as_text(trace: CallTrace) -> Iterator[str]:
    yield "\n".join(map(printable, _opening(trace)))
    for number, attempt in enumerate(trace.attempts, start=1):
        yield _attempt(number, attempt)
    if len(shares := trace.shares()) > 1:
        total = sum(shares.values())
        rows = [[name, _ms(seconds), f"{seconds / total:.0%}"] for name, seconds in shares.items()]
        yield str(Table("Where the time went", ["", "ms", "share"], rows))
    if trace.nested and trace.nested["calls"]:
        yield _tree(trace.nested["calls"], trace.nested["truncated"])


def _tree(calls: list[Row], truncated: bool) -> str:
    rows = [
        [
            "  " * (call["depth"] - 1) + call["lambda"],
            *(call["computer"], call["status"], _ms(call["delay"]), call["id"]),
        ]
        for call in calls
    ]
    title = f"The first {len(calls):,} nested calls" if truncated else "Nested calls"
    return str(Table(title, ["lambda", "computer", "status", "ms", "call"], rows))


def _opening(trace: CallTrace) -> Iterator[str]:
    row, call = trace.first_row, trace.call
    when = f"{row['time']:.3f} s into {trace.run}"
    if not trace.run:
        when = f"{datetime.fromtimestamp(row['time'], UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3] + " UTC"
    size = f"{row['input_size']:,} byte{'s' * (row['input_size'] != 1)}"
    yield f"Call {row['call_id']} of {row['lambda_name']}, with {size}, at {when}"
    for name in {each.dispatch["key_name"] for each in trace.attempts if each.dispatch} - {None}:
        yield f"It was made with the key {name}."
    if trace.parent_id:
        yield f"It is a nested call, made by call {trace.parent_id}."
    elif call is None:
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
