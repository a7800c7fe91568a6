"""`edged backup`: save a running hub's state in a file, for `edged up --restore`."""

import argparse
import os
import tempfile
from pathlib import Path

from twisted.internet.threads import deferToThread

from edged.cli.deploy import controller_client
from edged.errors import EdgedError
from edged.files.private import flush
from edged.files.units import size_text
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.operations import perform


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="replaced only by a whole backup")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    file: Path = arguments.file
    if not file.absolute().parent.is_dir() or (file.exists() and not file.is_file()):
        raise EdgedError(f"{file} must be an ordinary file in a folder that exists")
    descriptor, draft = tempfile.mkstemp(dir=file.parent, prefix=".edged-backup-")
    try:
        with open(descriptor, "wb") as output:

            async def write(question: pb.Question) -> pb.Answer:
                await deferToThread(output.write, question.chunk)
                return pb.Answer()

            controller_client.run_connected(arguments, lambda hub: perform(hub, "backup"), write)
        flush(draft)
        os.replace(draft, file)
    finally:
        Path(draft).unlink(missing_ok=True)
    size = size_text(file.stat().st_size)
    print(f"Wrote {size} to {file}. It holds the authority's key and the secrets: keep it private.")
    return 0
