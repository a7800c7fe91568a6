"""`edged list`: the deployed lambdas, their versions, and where each is warm."""

import argparse
import time
from collections.abc import Mapping

from edged.cli.deploy import controller_client
from edged.cli.deploy.controller_client import few
from edged.cli.deploy.remove import kept
from edged.cli.flags import restarted
from edged.deployment.blobs import SHOWN
from edged.deployment.listing import as_json
from edged.files.output import columns, local_time, printable, to_json
from edged.files.units import size_text
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import ControlChannel
from edged.net.wire.operations import Json, perform

_HEADER = ("lambda", "version", "since", "footprint", "data", "computers", "warm on", "earlier")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    async def ask(channel: ControlChannel) -> None:
        answer = await channel.ask(list=pb.Empty())
        lambdas, sizes = list(answer.lambdas), answer.data_sizes
        schedules = {}
        if any(deployed.schedule or deployed.every for deployed in lambdas):
            listed = (await perform(channel, "schedules.list"))["schedules"]
            schedules = {each.pop("lambda"): each for each in listed}
        if arguments.json:
            rows = as_json(answer)["lambdas"]
            print(to_json({"lambdas": [r | {"schedule": schedules.get(r["name"])} for r in rows]}))
            return
        print(_text(lambdas, sizes))
        if schedules:
            header = "lambda", "schedule", "last run", "next run", "skipped"
            print(f"\n{columns([header, *(_schedule_row(*each) for each in schedules.items())])}")
        for name in sorted(set(sizes) - {deployed.name for deployed in lambdas}):
            print(printable(kept(name, sizes[name])))

    return controller_client.run_connected(arguments, ask)


def _text(lambdas: list[pb.Deployed], sizes: Mapping[str, int]) -> str:
    if not lambdas:
        return "Nothing is deployed."
    lines = [columns([_HEADER, *(_row(deployed, sizes) for deployed in lambdas)])]
    for deployed in lambdas:
        if not deployed.revision:
            lines.append(f"The controller has lost {printable(deployed.name)}: deploy it again.")
        elif deployed.needs and not (deployed.served_on or deployed.troubles):
            needs = ", ".join(deployed.needs)  # A computer that lacks a label reports no trouble.
            lines.append(printable(f"No computer serves {deployed.name}, which needs: {needs}"))
        for computer, cause in sorted(deployed.troubles.items()):
            lines.append(printable(f"{computer} does not serve {deployed.name}: {cause}"))
        for computer, count in sorted(deployed.restarts.items()):
            why = restarted(count, deployed.last_restarts[computer])
            lines.append(printable(f"On {computer}, {deployed.name} {why}"))
    return "\n".join(lines)


def _schedule_row(name: str, row: Json) -> tuple[str, ...]:
    last = f"{local_time(row['last']['time'])} ({row['last']['state']})" if row["last"] else "-"
    return name, row["schedule"], last, local_time(row["next"]), str(row["skipped"])


def _row(deployed: pb.Deployed, sizes: Mapping[str, int]) -> tuple[str, ...]:
    since = time.strftime("%Y-%m-%d %H:%M", time.localtime(deployed.revision / 1000))
    return (
        deployed.name,
        deployed.version[:SHOWN],
        since if deployed.revision else "-",
        size_text(deployed.footprint) if deployed.footprint else "-",
        size_text(sizes[deployed.name]) if deployed.name in sizes else "-",
        str(len(deployed.served_on)),
        few(deployed.warm_on) or "-",
        " ".join(version[:SHOWN] for version in reversed(deployed.earlier)) or "-",
    )
