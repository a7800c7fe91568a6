"""`edged call`: one call, with its output on standard output."""

import argparse
import asyncio
import sys

from edged.cli import flags
from edged.client import AsyncClient, CallError
from edged.errors import EdgedError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help="the lambda")
    # With nargs="?", argparse would not take a file that comes after a flag.
    file = add("file", metavar="[FILE]", help="its input (default: standard input, if piped)")
    file.required = False
    add("--dry", action="store_true", help="run nothing, and print the estimate in seconds")
    add("--stream", action="store_true", help="write the output as it is made")
    add("--async", dest="as_job", action="store_true", help="make it a job, and print its id")
    add("--idempotency-key", default="", metavar="TEXT", help="a repeat then gives the first job")
    add("--callback-url", default="", metavar="URL", help="post the job's result there")
    add("--no-retry", action="store_true", help="never resend a call that may have run")
    add("-v", "--verbose", action="store_true", help="say who answered, and how soon, on stderr")
    flags.add_calling(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.as_job and (arguments.dry or arguments.stream):
        raise EdgedError("--async goes with neither --dry nor --stream")
    if not arguments.as_job and (arguments.idempotency_key or arguments.callback_url):
        raise EdgedError("--idempotency-key and --callback-url need --async")
    client = AsyncClient(flags.dispatchers(arguments), **flags.calling_options(arguments))
    piped = sys.stdin is not None and not sys.stdin.isatty()
    data = flags.read_input(arguments.file or "-") if arguments.file or piped else b""
    try:
        asyncio.run(_call(client, data, arguments))
    except CallError as error:
        raise EdgedError(flags.describe_failure(error.code, str(error), error.responder)) from None
    return 0


async def _call(client: AsyncClient, data: bytes, arguments: argparse.Namespace) -> None:
    async with client:
        if arguments.as_job:
            job = await client.submit_job(
                arguments.name,
                data,
                idempotency_key=arguments.idempotency_key,
                callback_url=arguments.callback_url,
                retry=not arguments.no_retry,
            )
            print(job.id)
            return
        if arguments.dry:
            print(f"{await client.estimate(arguments.name, data):.6f}")
            return
        if arguments.stream:
            async for chunk in client.stream(arguments.name, data, retry=not arguments.no_retry):
                write_output(chunk, ending="")
            return
        result = await client.call(arguments.name, data, retry=not arguments.no_retry)
    write_output(result.output)
    if arguments.verbose:
        print(
            f"{flags.safe(result.responder)} answered in {result.delay * 1e3:.1f} ms,"
            f" {result.processing_time * 1e3:.1f} ms of them there, at load {result.load:.0%};"
            f" call {result.call_id}",
            file=sys.stderr,
        )


def write_output(output: bytes, ending: str = "\n") -> None:
    """Exactly, except to a terminal."""
    if not sys.stdout.isatty():
        sys.stdout.buffer.write(output)
    else:
        for line in output.decode(errors="backslashreplace").splitlines(keepends=True):
            [text] = line.splitlines()
            print(flags.safe(text.expandtabs()), end=ending if text == line else "\n")
    sys.stdout.flush()
