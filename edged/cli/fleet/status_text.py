"""Formats the statuses of daemons as text for a terminal."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

from edged.cli.flags import restarted
from edged.cli.fleet.status_client import Status
from edged.files.output import Table, printable
from edged.files.units import size_text

MAX_ROWS = 50


def describe(statuses: Iterable[Status]) -> str:
    return "\n\n".join(_describe(status) for status in statuses)


def readiness(status: Status) -> str:
    cause = f": {status['hindrance']}" if status.get("hindrance") else ""
    return "ready" if status.get("ready") else f"not ready{cause}"


def first_few(names: list[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _describe(status: Status) -> str:
    if not status["up"]:
        return printable(f"{status['asked']}: down: {status['error']}")
    try:
        lines = [printable(_headline(status)), *(f"  {line}" for line in _details(status))]
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        return printable(f"{status['asked']}: up, with a status of an unknown form; try --json")
    return "\n".join(lines)


def _headline(status: Status) -> str:
    name, asked = status["name"], status["asked"]
    facts = [readiness(status)]
    facts.append(f"up {timedelta(seconds=round(status['uptime']))}")
    if "policy" in status:
        facts.append(f"policy {status['policy']}")
    if "load" in status:
        facts += [f"load {status['load']:.0%}", f"{status['in_flight']} in flight"]
    place = "" if name == asked else f" at {asked}"
    title = name if name == status["role"] else f"{status['role']} {name}"
    return f"{title}{place}: {', '.join(facts)}"


def _details(status: Status) -> Iterator[str]:
    for name, figures in [("", status), *status.get("lambdas", {}).items()]:
        if count := figures.get("restarts"):
            subject = f"lambda {name}" if name else "it"
            yield printable(f"{subject} {restarted(count, figures['last_restart'])}")
    if status.get("controller") is False:
        yield "it cannot reach the controller"
    if status.get("rows_dropped"):
        yield f"its database has dropped {status['rows_dropped']:d} rows"
    if fault := status.get("records_fault"):
        yield printable(f"{status['rows_waiting']:d} rows wait for its database: {fault}")
    unlinked = (member for member in status.get("computers", ()) if member.get("cause"))
    for lost in [*status.get("lost", ()), *unlinked][:MAX_ROWS]:
        place = "" if lost["name"] == lost["address"] else f" at {lost['address']}"
        yield printable(f"computer {lost['name']}{place} is lost: {lost['cause']}")
    problems = {name: figures.get("trouble") for name, figures in status.get("lambdas", {}).items()}
    failing = [pair for pair in (problems | status.get("failing", {})).items() if pair[1]]
    for name, problem in failing[:MAX_ROWS]:
        yield printable(f"lambda {name}: {problem}")
    if "calls" in status:
        counts = [f"{count} {code}" for code, count in status["calls"].items()]
        retries = f"; {status['retries']} retries" if status.get("retries") else ""
        yield printable(f"calls: {', '.join(counts)}{retries}")
    if held := status.get("deployed"):
        memory = f"{size_text(held['used'])} of {size_text(held['memory'])}"
        yield f"deployed lambdas: {len(held['warm'])} warm, in {memory}"
    if "lambdas" in status:
        rows = [_lambda(name, figures) for name, figures in status["lambdas"].items()]
        yield from _table("lambda", rows, len(rows))
    for kind in ("dispatcher", "computer"):
        if (members := status.get(f"{kind}s")) is not None:
            rows = [_member(member, kind) for member in members[:MAX_ROWS]]
            yield from _table(kind, rows, status.get(f"{kind}_count", len(members)))


def _lambda(name: str, figures: dict[str, Any]) -> dict[str, str]:
    return {
        "": name,
        "workers": str(figures["workers"]),
        "in flight": str(figures["in_flight"]),
        "service ms": _milliseconds(figures["service_time"]),
        "wait ms": _milliseconds(figures["expected_wait"]),
    }


def _member(member: dict[str, Any], kind: str) -> dict[str, str]:
    row = {"": member["name"], "address": member["address"]}
    if "reachable" in member:
        row["link"] = (
            "up" if member["reachable"] else "starting" if member.get("starting") else "DOWN"
        )
    row |= {"load": f"{member['load']:.0%}", "in flight": str(member["in_flight"])}
    row |= {f"{key} ms": _milliseconds(x) for key, x in member.get("estimates", {}).items()}
    if kind == "computer":
        notes = dict.fromkeys(member.get("set_aside", ()), " (ejected)")
        notes |= dict.fromkeys(member.get("unready", ()), " (no worker)")
        names = sorted(member["lambdas"], key=lambda name: name not in notes)
        row["offers"] = first_few([name + notes.get(name, "") for name in names], 6) or "nothing"
    return row


def _table(kind: str, rows: list[dict[str, str]], total: int) -> Iterator[str]:
    if not rows:
        yield f"no {kind}s"
        return
    shown = rows[:MAX_ROWS]
    keys = list(dict.fromkeys(key for row in shown for key in row if key != "offers"))
    table = Table("", [kind, *keys[1:]], [[row.get(key, "") for key in keys] for row in shown])
    # A table aligns figures to the right, which does not suit a list of names.
    offers = ["offers" * ("offers" in rows[0]), *(row.get("offers", "") for row in shown)]
    for line, names in zip(str(table).split("\n  ")[1:], offers, strict=True):
        yield f"{line}  {printable(names)}".rstrip()
    if total > len(shown):
        yield f"and {total - len(shown)} more"


def _milliseconds(seconds: float) -> str:
    return f"{float(seconds) * 1e3:.2f}"
