"""Runs the three daemons in this process. `edged up` starts it in the state folder.

The arguments are each daemon's twistd words in turn: `edged-computer --name=a edged-dispatcher`.
Daemons start in that order and stop in the reverse, so that a dispatcher's calls end before its
computer stops. Standard input is the locked pid file.
"""

import faulthandler
import importlib
import os
import signal
import sys
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.logger import Logger, formatEventAsClassicLogText, globalLogBeginner

from edged.daemon.process import import_twisted_without_tls
from edged.errors import EdgedError
from edged.system.watcher import LOG, STOPS, append_log

_DAEMONS = {
    "edged-controller": ("edged.controller.tap", "ControllerDaemon"),
    "edged-computer": ("edged.computer.tap", "ComputerDaemon"),
    "edged-dispatcher": ("edged.dispatcher.daemon", "DispatcherDaemon"),
}


def compose(words: list[str], reactor: Any) -> dict[str, Any]:
    """Make the daemons, by role. The controller comes first, and the others join it."""
    from edged.dispatcher.local_link import LocalLink

    daemons: dict[str, Any] = {}
    starts = [index for index, word in enumerate(words) if word in _DAEMONS]
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        module_name, class_name = _DAEMONS[words[start]]
        module, flags = importlib.import_module(module_name), words[start + 1 : end]
        if controller := daemons.get("controller"):
            flags.append(f"--controller={controller.listener.address}")
        options = module.Options()
        options.parseOptions(flags)
        daemons[options.role] = getattr(module, class_name)(options, reactor)
    computer, dispatcher = daemons["computer"], daemons["dispatcher"]
    link = LocalLink(computer.handler, computer.wire, dispatcher.wire.max_frame)
    dispatcher.membership.local[computer.address] = link
    return daemons


def main(words: list[str]) -> int:
    os.dup(0)  # The lock stays with this process, and no child inherits it.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if not any("ssl:" in word or "tls:" in word for word in words):  # Twisted's own endpoints.
        import_twisted_without_tls()
    from twisted.internet import reactor

    try:
        return _Process(compose(words, reactor), reactor).run()
    except EdgedError as error:
        sys.exit(f"edged: {error}")


class _Process:
    def __init__(self, daemons: dict[str, Any], reactor: Any) -> None:
        self._daemons = daemons
        self._reactor = reactor
        self._signals: list[int] = []
        self._stopping: Deferred[None] = Deferred()
        self._status = 1

    def run(self) -> int:
        def log(event: Any) -> None:
            append_log(formatEventAsClassicLogText(event) or "")

        output = os.dup(1)
        append_log()
        faulthandler.enable()
        globalLogBeginner.beginLoggingTo([log], redirectStandardIO=False)  # type: ignore[list-item]
        self._reactor.callWhenRunning(lambda: Deferred.fromCoroutine(self._serve(output)))
        self._reactor.run()
        return self._status

    async def _serve(self, output: int) -> None:
        for number in STOPS:
            signal.signal(number, self._signalled)
        try:
            for daemon in self._daemons.values():
                daemon.startService()
            await self._daemons["dispatcher"].wait_for(lambda: self._signals or self._have_joined())
            with suppress(OSError), open(output, "w", errors="backslashreplace") as report:
                report.write("" if self._signals else self._summary(report.isatty()))
            Logger("edged").info("ready")
            await self._stopping
            for daemon in reversed(self._daemons.values()):
                await daemon.stopService()
            self._status = 0
        except Exception:
            Logger("edged").failure("the daemons failed")
        self._reactor.stop()

    def _signalled(self, number: int, frame: object) -> None:
        """A second Ctrl-C or SIGTERM does not wait for calls. The watcher sends SIGHUP."""
        self._signals.append(number)
        if len(self._signals) - self._signals.count(signal.SIGHUP) > 1:
            os._exit(0)
        if len(self._signals) == 1:
            self._reactor.callFromThread(self._stopping.callback, None)

    def _have_joined(self) -> bool:
        """Whether the dispatcher can call the computer."""
        remote = self._daemons["dispatcher"].membership.remotes.get(self._daemons["computer"].node)
        return bool(remote and remote.link.up and remote.listed and not remote.starting)

    def _summary(self, in_terminal: bool) -> str:
        lines = [f"{role:10}  {each.listener.address}" for role, each in self._daemons.items()]
        lines.append(f"{'log':10}  {os.path.abspath(LOG)}")
        http = self._daemons["dispatcher"].http.address
        lines.append(f"A deployed lambda is at http://{http}/function/NAME.")
        return "\n".join(lines) + f" {'Ctrl-C' if in_terminal else '`edged down`'} stops them.\n"


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
