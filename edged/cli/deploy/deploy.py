"""`edged deploy`: make a folder's lambdas the ones that the fleet serves."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from edged.cli.deploy import controller_client
from edged.cli.deploy.controller_client import change, run_connected, show
from edged.deployment.blobs import SHOWN, read_chunk
from edged.deployment.manifest import MANIFEST, read_manifest
from edged.deployment.packing import Packed, pack
from edged.errors import EdgedError
from edged.files.settings import load_toml
from edged.files.units import size_text
from edged.net.wire import edged_pb2 as pb


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        metavar="FOLDER",
        type=Path,
        nargs="?",
        default=Path(),
        help=f"holds {MANIFEST}, the code, and perhaps requirements.txt or pyproject.toml",
    )
    parser.add_argument("--cold", action="store_true", help="stop the instance of the trial")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    folder: Path = arguments.folder
    if not (folder / MANIFEST).is_file():
        raise EdgedError(f"{folder} is not a folder that holds {MANIFEST}")
    read_manifest(load_toml(folder / MANIFEST))
    given = arguments.token_file, arguments.deploy_token_file, arguments.tls_key
    with tempfile.TemporaryDirectory(prefix="edged-") as scratch:
        archive = Path(scratch, "archive")
        packed = pack(folder, archive, [Path(secret) for secret in given if secret])
        files = f"{packed.count:,} file{'s' * (packed.count != 1)}"
        show(f"Version {packed.version[:SHOWN]}: {files}, {size_text(packed.size)}")
        for warning in packed.warnings:
            show(f"Warning: {warning}")
        upload = pb.Upload(version=packed.version, size=archive.stat().st_size, cold=arguments.cold)
        return run_connected(arguments, partial(change, deploy=upload), partial(_read, packed))


async def _read(packed: Packed, question: pb.Question) -> pb.Answer:
    """The controller takes only the files that it lacks."""
    if question.read.digest not in packed.files:
        raise EdgedError("the controller asked for something that is not in this version")
    return await read_chunk(packed.files[question.read.digest], question.read.offset)
