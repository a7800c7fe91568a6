"""`edged jobs`: list, show, cancel and retry jobs, and get their results."""

import argparse
import asyncio
import base64
import math
import time
from typing import Any

from edged.calls.jobs import ENDED, STATES, as_job_id
from edged.cli import flags
from edged.cli.call.call import write_output
from edged.cli.deploy.controller_client import add_actions, operate, run_connected, show
from edged.client import AsyncClient, CallError
from edged.errors import EdgedError
from edged.files import units
from edged.files.output import columns, local_time, to_json
from edged.net.wire.access import read_token
from edged.net.wire.control import ControlChannel
from edged.net.wire.keys import PREFIX
from edged.net.wire.operations import perform

_TIMES = ("created", "started", "ended")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = add_actions(
        parser,
        list="show the latest jobs of the whole fleet, which is the default",
        show="show a job's state, and why it failed",
        result="wait for a job, and write its output",
        cancel="end a job that is queued or running",
        retry="run a failed or cancelled job again",
    )
    for each in parser, actions.pop("list"):
        default = None if each is parser else argparse.SUPPRESS
        each.add_argument("--lambda", default=default, metavar="NAME", help="only this lambda's")
        each.add_argument("--only", default=default, choices=STATES, help="only those in a state")
        each.add_argument("--limit", default=default, metavar="N", help="(default: 20)")
    for each in actions.values():
        each.add_argument("id", metavar="ID", type=flags.checked(as_job_id))
        text = "ask this dispatcher as the job's owner, and not the controller; a key implies it"
        each.add_argument("--dispatcher", action="append", metavar="ADDRESS", help=text)
    text = "give up after so long (default: never)"
    wait = flags.checked(units.duration)
    actions["result"].add_argument("--wait", type=wait, default=math.inf, metavar="TIME", help=text)


def run(arguments: argparse.Namespace) -> int:
    if arguments.action == "list":
        _list(arguments)
    elif arguments.dispatcher or read_token(arguments.token_file).startswith(PREFIX):
        try:
            asyncio.run(_as_owner(arguments))
        except CallError as error:
            cause = flags.describe_failure(error.code, str(error), error.responder)
            raise EdgedError(cause) from None
    elif arguments.action == "result":
        run_connected(arguments, lambda channel: _write_result(channel, arguments))
    else:
        _show(operate(arguments, f"jobs.{arguments.action}", {"id": str(arguments.id)}), arguments)
    return 0


def _list(arguments: argparse.Namespace) -> None:
    given = {"lambda": vars(arguments)["lambda"], "state": arguments.only, "limit": arguments.limit}
    found = operate(arguments, "jobs.list", {k: v for k, v in given.items() if v is not None})
    if arguments.json:
        print(to_json(found))
    elif found["jobs"]:
        header = "id", "created", "lambda", "state", "attempts", "dispatcher", "error"
        print(
            columns([header, *([_text(job, key)[:60] for key in header] for job in found["jobs"])])
        )
        print(f"In all: {', '.join(f'{n:,} {state}' for state, n in found['counts'].items())}.")
    else:
        print("There is no such job." if any(given.values()) else "There are no jobs.")
    if silent := found["silent"]:
        show(f"Warning: the jobs of these dispatchers are missing: {', '.join(silent)}")


def _text(job: dict[str, Any], key: str) -> str:
    return "" if job[key] is None else local_time(job[key]) if key in _TIMES else str(job[key])


def _show(job: dict[str, Any], arguments: argparse.Namespace) -> None:
    rows = [(key, _text(job, key)) for key, value in job.items() if value or key == "attempts"]
    print(to_json(job) if arguments.json else columns(rows))


async def _write_result(channel: ControlChannel, arguments: argparse.Namespace) -> None:
    deadline, output = time.monotonic() + arguments.wait, b""
    while True:
        wait = min(60.0, max(0.0, deadline - time.monotonic()))
        asked = {"id": str(arguments.id), "wait": wait, "offset": len(output)}
        job = await perform(channel, "jobs.result", asked)
        if job["state"] == "succeeded":
            output += base64.b64decode(job["output"])
            if len(output) >= job["size"]:
                return write_output(output)
        elif job["state"] in ENDED:
            how = f"failed: {job['error']}" if job["state"] == "failed" else "was cancelled"
            raise EdgedError(flags.safe(f"job {arguments.id} {how}"))
        elif time.monotonic() >= deadline:
            raise EdgedError(f"job {arguments.id} is still {job['state']}")


async def _as_owner(arguments: argparse.Namespace) -> None:
    addresses = flags.dispatchers(arguments)
    async with AsyncClient(addresses, **flags.access_options(arguments, addresses[0])) as client:
        if arguments.action == "result":
            return write_output((await client.job_result(arguments.id, wait=arguments.wait)).output)
        actions = {"show": client.job, "cancel": client.cancel_job, "retry": client.retry_job}
        job = await actions[arguments.action](arguments.id)
    shown = {"id": str(job.id), "lambda": job.name, "state": job.state, "attempts": job.attempts}
    _show(shown | {"error": job.error}, arguments)
