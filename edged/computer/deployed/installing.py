"""Making a virtual environment with uv."""

import os
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.internet.threads import deferToThread
from twisted.python.failure import Failure

from edged.computer.env import Environment
from edged.deployment.channel import Report
from edged.deployment.pip_settings import uv_settings
from edged.deployment.requirements import Requirements
from edged.errors import EdgedError
from edged.system import process_tree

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
        uv = _Uv(cause, report)
        reactor.spawnProcess(uv, command[0], command, variables)
        timer = reactor.callLater(TIME_LIMIT, uv.give_up)
        try:
            await uv.ended
        finally:
            if timer.active():
                timer.cancel()


class _Uv(ProcessProtocol):
    transport: Any

    def __init__(self, cause: str, report: Report) -> None:
        self.ended: Deferred[None] = Deferred(lambda _: self._kill())
        self._cause = cause
        self._report = report
        self._unfinished = b""
        self._last: deque[str] = deque(maxlen=LAST_LINES)

    def connectionMade(self) -> None:
        self.transport.closeStdin()  # It must not wait for a password.

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        *lines, unfinished = (self._unfinished + data).split(b"\n")
        self._unfinished = unfinished[:_LONGEST_LINE]
        for line in filter(bytes.strip, lines):
            self._last.append(line[:_LONGEST_LINE].decode(errors="replace"))
            if self._last[-1].lstrip().startswith(_PROGRESS):
                self._report(self._last[-1].strip())

    def processEnded(self, reason: Failure) -> None:
        self.childDataReceived(2, b"\n")
        if self.ended.called:
            return
        if getattr(reason.value, "exitCode", None) == 0:
            self.ended.callback(None)
        else:
            self.ended.errback(EdgedError("\n".join([self._cause, *self._last])))

    def give_up(self) -> None:
        self._cause += f" within {TIME_LIMIT / 60:g} minutes"
        self._kill()

    def _kill(self) -> None:
        with suppress(ProcessExitedAlready):
            self.transport.signalProcess(process_tree.END)
