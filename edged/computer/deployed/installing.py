"""Installs a version's requirements into a virtual environment, with uv."""

import os
import sys
from collections import deque
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThread

from edged.computer.env import Environment
from edged.deployment.pip_settings import uv_settings
from edged.deployment.requirements import Requirements
from edged.errors import EdgedError
from edged.net.wire.control import Report
from edged.system import process_tree
from edged.system.child import Child

TIME_LIMIT = 1800.0
LAST_LINES = 20
_LONGEST_LINE = 1000
_PROGRESS = ("Resolved ", "Downloading ", "Building ", "Installed ")


async def install(
    wants: Requirements,
    folder: Path,
    target: Path,
    cache: Path,
    reactor: Any,
    report: Report,
) -> None:
    """`folder` holds the requirements. The result may be moved away from `target`."""
    from uv import find_uv_bin

    inherited = Environment().variables()
    flags, settings = await deferToThread(uv_settings, inherited)
    if wants.names_index:  # As with pip, the file's index wins.
        settings.pop("UV_INDEX_URL", None)
    defaults = {
        "UV_CACHE_DIR": str(cache),  # On the same disk, so that environments share files.
        "UV_PYTHON_DOWNLOADS": "never",
        "UV_PYTHON_PREFERENCE": "system",
        "UV_CONCURRENT_INSTALLS": "2",
    }
    # Of the interpreters that would do, uv takes the first.
    path = os.pathsep.join([os.path.dirname(sys.executable), inherited.get("PATH", os.defpath)])
    variables = defaults | inherited | settings | {"PATH": path, "NO_COLOR": "1"}
    steps = [["venv", "--no-project", "--relocatable", f"--python={wants.python}", str(target)]]
    if wants.file:
        python = f"--python={target}/bin/python"
        steps.append(["pip", "install", python, "--compile-bytecode", *flags, "-r", wants.file])
    causes = "no environment can be made", f"{wants.file} cannot be installed"
    for step, cause in zip(steps, causes, strict=False):
        command = process_tree.command([find_uv_bin(), *step], str(folder))
        await _run(command, variables, reactor, cause, report)


async def _run(
    command: list[str], variables: dict[str, str], reactor: Any, cause: str, report: Report
) -> None:
    """Raises EdgedError, with `cause` and the last lines that uv printed."""
    last: deque[str] = deque(maxlen=LAST_LINES)
    unfinished = b""

    def printed(data: bytes) -> None:
        nonlocal unfinished
        *lines, rest = (unfinished + data).split(b"\n")
        unfinished = rest[:_LONGEST_LINE]
        for line in filter(bytes.strip, lines):
            last.append(line[:_LONGEST_LINE].decode(errors="replace"))
            if last[-1].lstrip().startswith(_PROGRESS):
                report(last[-1].strip())

    exited: Deferred[int] = Deferred()  # With no canceller, it ignores a result that comes late.
    child = Child(reactor, printed, exited.callback)
    child.spawn(command, variables)
    timer = reactor.callLater(TIME_LIMIT, child.kill)
    try:
        status = await exited
    finally:
        child.kill()
        if timer.active():
            timer.cancel()
        else:
            cause += f" within {TIME_LIMIT / 60:g} minutes"
    if status:
        printed(b"\n")
        raise EdgedError("\n".join([cause, *last]))
