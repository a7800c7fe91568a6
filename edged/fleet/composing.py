"""Adds a hub's or a joined machine's parts to the daemons that `edged up` runs in one process."""

from pathlib import Path
from typing import Any

from edged.client.discovery import IDENTITY
from edged.fleet.backup import Backups
from edged.fleet.hub import Hub, found_hub
from edged.fleet.machine import Machine
from edged.net.wire.operations import Json


def make_machine(settings: Json, reactor: Any) -> Machine:
    """`settings` has `hosts` on a hub, with the advertised one first."""
    if hosts := settings.get("hosts"):
        found_hub(Path(IDENTITY), settings["name"], hosts, settings["lifetime"])
    return Machine(Path(IDENTITY), reactor, hosts[0] if hosts else "")


def complete(machine: Machine, settings: Json) -> None:
    """Call it once the machine has all its daemons."""
    controller: Any = machine.daemons.get("controller")
    if controller is not None:
        server = controller.server
        Hub(controller, machine, settings["hosts"], settings["lifetime"])
        backups = Backups(
            server.deployer.store, controller.reactor, server.channel_of, server.registry.audit
        )
        controller.operations.add("backup", backups.send)
