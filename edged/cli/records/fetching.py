"""Decides whether `edged calls` and `edged explain` ask the fleet or read files."""

import argparse
import os
import sys
from pathlib import Path

from edged.cli import flags
from edged.cli.deploy import controller_client
from edged.cli.state import STATE, running
from edged.client.discovery import FLEET, IDENTITY
from edged.errors import EdgedError
from edged.net.wire.operations import Json


def ask_fleet(arguments: argparse.Namespace, name: str, given: Json) -> Json | None:
    """None if the folder of `edged up` must answer: it is stopped, or its controller cannot."""
    state = arguments.state
    has_files = state != STATE or state.exists()
    elsewhere = arguments.controller or os.environ.get(flags.CONTROLLER_VARIABLE)
    if has_files and not (elsewhere or running("controller", state) or _has_joined(state)):
        return None
    try:
        answer = controller_client.operate(arguments, name, given)
    except EdgedError as error:
        is_absent = "Connection refused" in str(error)
        if has_files and not arguments.controller:
            if not is_absent:
                print(f"Warning: reading only {state}: {flags.safe(str(error))}", file=sys.stderr)
            return None
        if elsewhere or not is_absent:
            raise
        raise EdgedError(
            f"there is no {STATE} here: name a database, or a folder of `edged up`; no controller"
            f" answers at {flags.default_controller(state)} either"
        ) from None
    if silent := answer.pop("silent"):
        missing = flags.safe(", ".join(silent[:10]))
        print(f"Warning: rows may be missing, since {missing} did not answer.", file=sys.stderr)
    return answer


def _has_joined(state: Path) -> bool:
    return (state / IDENTITY / FLEET).exists()
