"""Runs a machine's daemons in this process. `edged up` starts it in the state folder.

The first argument is the command that stops them. The second is JSON: null, or the settings of a
hub or a joined machine. The others are each daemon's twistd words in turn: `edged-computer
--name=a edged-dispatcher`.
Daemons start in that order and stop in the reverse, so that a dispatcher's calls end before its
computer stops. Standard input is the locked pid file.
"""

import faulthandler
import importlib
import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.logger import Logger, formatEventAsClassicLogText, globalLogBeginner

from edged.cli.state import NEW_SETTINGS, RUNNING, SETTINGS
from edged.daemon.process import import_twisted_without_tls
from edged.errors import EdgedError
from edged.net.wire.address import format_address
from edged.system.watcher import LOG, RESTARTS_VARIABLE, STOPS, append_log

_DAEMONS = {
    "edged-controller": ("edged.controller.tap", "ControllerDaemon"),
    "edged-computer": ("edged.computer.tap", "ComputerDaemon"),
    "edged-dispatcher": ("edged.dispatcher.daemon", "DispatcherDaemon"),
}
_HUB_PATIENCE = 3.0


def compose(words: list[str], fleet: dict[str, Any] | None, reactor: Any) -> dict[str, Any]:
    """Make the daemons, by role. The controller comes first, and the others join it."""
    daemons: dict[str, Any] = {}
    machine = None
    if fleet is not None:
        from edged.fleet import composing

        machine = composing.make_machine(fleet, reactor)
    starts = [index for index, word in enumerate(words) if word in _DAEMONS]
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        module_name, class_name = _DAEMONS[words[start]]
        module, flags = importlib.import_module(module_name), words[start + 1 : end]
        options = module.Options()
        if machine and fleet:
            options.machine, options.any_port = machine, options.role in fleet.get("any_port", ())
            if options.role != "controller":
                flags += [f"--controller={machine.hub}", f"--name={machine.name}"]
        elif controller := daemons.get("controller"):
            flags.append(f"--controller={controller.listener.address}")
        options.parseOptions(flags)
        daemon = daemons[options.role] = getattr(module, class_name)(options, reactor)
        if machine:
            machine.add(daemon)
    if machine and fleet:
        composing.complete(machine, fleet)
    if dispatcher := daemons.get("dispatcher"):
        from edged.dispatcher.local_link import LocalLink

        if controller := daemons.get("controller"):
            dispatcher.services |= controller.services
        computer = daemons["computer"]
        link = LocalLink(computer.handler, computer.wire, dispatcher.wire.max_frame)
        dispatcher.membership.local[computer.node] = link
        computer.dispatch.dispatcher = dispatcher.dispatcher
    return daemons


def main(down: str, fleet: str, *words: str) -> int:
    os.dup(0)  # The lock stays with this process, and no child inherits it.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    settings = json.loads(fleet)
    # Twisted's own endpoints need TLS too.
    if settings is None and not any("ssl:" in word or "tls:" in word for word in words):
        import_twisted_without_tls()
    from twisted.internet import reactor

    count, _, cause = os.environ.pop(RESTARTS_VARIABLE, "0").partition(" ")
    try:
        daemons = compose(list(words), settings, reactor)
    except EdgedError as error:
        sys.exit(f"edged: {error}")
    for daemon in daemons.values():
        daemon.restarts = {"restarts": int(count), "last_restart": cause}
    return _Process(daemons, reactor, down).run()


class _Process:
    def __init__(self, daemons: dict[str, Any], reactor: Any, down: str) -> None:
        self._daemons = daemons
        self._computer = daemons["computer"]
        self._machine = self._computer.machine
        self._removed = False
        self._down = down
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
            if self._machine:
                self._machine.on_removed = self._stop_for_good
                self._machine.start()
            await self._computer.wait_for(lambda: self._signals or self._is_ready())
            if "controller" not in self._daemons:  # It serves on without its hub.
                ready = self._computer.wait_for
                await ready(lambda: self._signals or self._machine.is_serving, _HUB_PATIENCE)
            self._write_running()
            with suppress(FileNotFoundError):
                os.replace(NEW_SETTINGS, SETTINGS)
            with suppress(OSError), open(output, "w", errors="backslashreplace") as report:
                report.write(f"edged: {self._machine.cause}\n" if self._removed else "")
                report.write("" if self._signals else self._summary(report.isatty()))
            status = int(self._removed)
            Logger("edged").info("ready")
            await self._stopping
            self._limit_waiting()
            if self._machine:
                self._machine.stop()
            for daemon in reversed(self._daemons.values()):
                await daemon.stopService()
            self._status = status
        except Exception:
            Logger("edged").failure("the daemons failed")
        Path(RUNNING).unlink(missing_ok=True)
        self._reactor.stop()

    def _write_running(self, **more: str) -> None:
        addresses = {role: daemon.address for role, daemon in self._daemons.items()}
        if self._machine:
            ports = {role: daemon.listener for role, daemon in self._daemons.items()}
            addresses = {role: port.local_address for role, port in ports.items() if port.port}
        with suppress(OSError):  # On a full disk.
            Path(RUNNING).write_text(json.dumps(addresses | more))

    def _limit_waiting(self) -> None:
        """The daemons stop in turn, and share one deadline."""
        from edged.daemon.base import DRAIN_TIME

        self._reactor.callLater(DRAIN_TIME, self._hurry)
        lambdas = self._computer.computer.lambdas
        busy = [f"{stats.present} of {name}" for name, stats in lambdas.items() if stats.present]
        if (
            calls := ", ".join(busy[:5])
            or self._daemons.get("dispatcher", self._computer).in_flight
        ):
            what = f"running calls or streams ({calls}{', and more' * (len(busy) > 5)})"
            self._write_running(waiting=what)
            Logger("edged").info("waiting for {what}", what=what)
            with suppress(OSError), open("/dev/tty", "w") as terminal:  # Unless it is detached.
                terminal.write(f"Waiting up to {DRAIN_TIME:g} s for {what}. Ctrl-C ends them.\n")

    def _hurry(self) -> None:
        for daemon in self._daemons.values():
            daemon.hurried = True

    def _signalled(self, number: int, frame: object) -> None:
        """A second Ctrl-C or SIGTERM ends calls, and a third exits. The watcher sends SIGHUP."""
        self._signals.append(number)
        if (asked := len(self._signals) - self._signals.count(signal.SIGHUP)) > 2:
            os._exit(0)
        if asked > 1:
            self._hurry()
        if len(self._signals) == 1:
            self._reactor.callFromThread(self._stopping.callback, None)

    def _stop_for_good(self) -> None:
        Logger("edged").error("stopping, since this machine was removed from its fleet")
        self._removed = True
        self._hurry()
        self._signalled(signal.SIGHUP, None)

    def _is_ready(self) -> bool:
        """Whether the computer has started, and this machine's controller has told of it."""
        if "controller" not in self._daemons:
            return bool(self._computer.has_started)
        remote = self._daemons["dispatcher"].membership.remotes.get(self._computer.node)
        return bool(remote and remote.link.up and remote.listed and not remote.starting)

    def _summary(self, in_terminal: bool) -> str:
        daemons, machine = self._daemons, self._machine
        rows = {role: each.listener.address for role, each in daemons.items() if each.listener.port}
        lines = []
        if controller := daemons.get("controller"):
            rows = {role: each.listener.address for role, each in daemons.items()}
            if page := controller.api.page:
                rows["web page"] = page.url + " (`edged ui` signs you in)" * page.needs_sign_in()
            if (token := controller.options["deploy-token-file"]) and not machine:
                lines.append(f"From another folder, deploy with --deploy-token-file {token}")
            if machine:
                lines.append(f"`edged invite` adds a machine to this hub at {controller.address}.")
        elif machine.checked_in:
            link = "an outbound" if machine.is_outbound else "a direct"
            lines.append(f"{machine.name} has joined the hub at {machine.hub}, over {link} link.")
        else:
            lines.append(f"{machine.name} keeps trying the hub at {machine.hub}: {machine.cause}.")
        rows |= {"log": os.path.abspath(LOG), "settings": os.path.abspath(SETTINGS)}
        lines[:0] = (f"{name:10}  {text}" for name, text in rows.items())
        if (dispatcher := daemons.get("dispatcher")) and dispatcher.https:
            port = dispatcher.https.port
            at = format_address(machine.host, port) if machine.host else dispatcher.https.address
            lines.append(f"Holders of a key call https://{at}/function/NAME.")
        if dispatcher and dispatcher.http:
            lines.append(f"A deployed lambda is at http://{dispatcher.http.address}/function/NAME.")
        return "\n".join(lines) + f" {'Ctrl-C' if in_terminal else f'`{self._down}`'} stops them.\n"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
