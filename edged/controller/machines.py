"""Lists the machines, and drains and resumes their computers."""

import math
import time
from collections.abc import Callable, Collection
from pathlib import Path

from edged.calls import quoted
from edged.controller.daemons import Connected, ConnectedDaemons
from edged.controller.registry import Registry
from edged.controller.store import Store
from edged.daemon.base import Daemon
from edged.daemon.document import Document
from edged.deployment.tasks import in_background
from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.net.wire.access import Right
from edged.net.wire.address import OUTBOUND
from edged.net.wire.identity import ADMIN
from edged.net.wire.operations import Invocation, Json, perform
from edged.system.clock import Timer

_SAVE_DELAY = 5.0
_REPORT_INTERVAL = 5.0
_MAX_SEEN = 10_000


class Machines:
    def __init__(
        self, daemon: Daemon, registry: Registry, daemons: ConnectedDaemons, store: Store
    ) -> None:
        self._daemon = daemon
        self._registry = registry
        self._daemons = daemons
        self._drained = store.document("drained.json")
        self._idle: set[str] = set()  # Of those, the ones that have finished their calls.
        self._facts: dict[str, Json] = {}  # What each last said of itself, and when it left.
        self._saved_facts: Document | None = None
        self._saving = Timer(daemon.clock)
        self._own = "computer" if daemon.options.parent is None else ""  # Under `edged up`.
        self._members: Callable[[], dict[str, Json]] = dict
        registry.drained = lambda name: name in self._drained.data
        registry.on_leave = self._left
        daemons.on_connect.append(self._connected)
        daemon.operations.add("machines.list", self._list, Right.CLIENT)
        daemon.operations.add("machines.drain", self._drain)
        daemon.operations.add("machines.resume", self._resume)
        for name in ("invite", "machines.remove", "backup"):
            daemon.operations.add(name, _needs_hub)

    def join_hub(self, own: str, members: Callable[[], dict[str, Json]], file: Path) -> None:
        """On a hub, a machine is listed until it is removed, however long it is down."""
        self._own, self._members, self._saved_facts = own, members, Document(file)
        self._facts = {name: dict(facts) for name, facts in self._saved_facts.data.items()}

    def check_known(self, name: str, known: Collection[str]) -> None:
        if name not in known:
            hint = suggestion(name, sorted(known)[:20]) if known else "there are none"
            raise EdgedError(f"no machine is called {quoted(name)}; {hint}")

    async def forget(self, name: str) -> None:
        self._facts.pop(name, None)
        self._registry.losses.returned(name)
        async with self._drained.change() as drained:
            drained.pop(name, None)

    async def save(self) -> None:
        self._saving.cancel()
        if self._saved_facts is not None:
            now = {"last_seen": time.time()}
            async with self._saved_facts.change() as saved:
                saved.clear()
                for name, facts in self._facts.items():
                    saved[name] = facts | (now if name in self._registry.computers else {})

    def _names(self) -> set[str]:
        names = {name for name, member in self._members().items() if member["kind"] != ADMIN}
        if self._saved_facts is None:
            names |= {lost["name"] for lost in self._registry.losses.describe()}
        return names | self._registry.computers.keys() | self._drained.data.keys()

    def _list(self, asked: Invocation) -> Json:
        admins = [(name, each) for name, each in self._members().items() if each["kind"] == ADMIN]
        return {
            "machines": [self._describe(name) for name in sorted(self._names())],
            "admins": [{"name": name, "expires": each["until"]} for name, each in sorted(admins)],
        }

    def _describe(self, name: str) -> Json:
        member, facts = self._registry.computers.get(name), self._facts.get(name, {})
        address = member.address if member else self._members().get(name, {}).get("computer")
        state = "up" if member else "down"
        if name in self._drained.data:
            state = "draining" if member and name not in self._idle else "drained"
        link = OUTBOUND if address == OUTBOUND else "direct"
        return {
            "name": name,
            "state": state,
            "link": "local" if name == self._own else link,
            "address": None if address == OUTBOUND else address,
            **{key: facts.get(key) for key in ("version", "cores", "memory")},
            "load": member and member.load,
            "in_flight": member and member.in_flight,
            "last_seen": time.time() if member else facts.get("last_seen"),
        }

    async def _drain(self, asked: Invocation) -> Json:
        name = await self._set_drained(asked, True)

        def has_ended() -> bool:
            is_waited_for = name in self._drained.data and name in self._registry.computers
            return name in self._idle or not is_waited_for

        patience = 2.0
        while True:
            await self._daemon.wait_for(has_ended, patience)
            if has_ended():
                break
            count = self._registry.computers[name].in_flight
            asked.report(f"Waiting for the calls on {name} to end: {count} left")
            patience = _REPORT_INTERVAL
        if name not in self._drained.data:
            raise EdgedError(f"{quoted(name)} was resumed or removed meanwhile")
        return self._describe(name)

    async def _resume(self, asked: Invocation) -> Json:
        return self._describe(await self._set_drained(asked, False))

    async def _set_drained(self, asked: Invocation, wanted: bool) -> str:
        name = asked.arguments.allow("name").text("name")
        self.check_known(name, self._names())
        member, connected = self._registry.computers.get(name), self._daemons.find("computer", name)
        if member and not connected:
            raise EdgedError(f"{quoted(name)} is of a release that cannot drain: upgrade it")
        if wanted and (only := self._only_on(name)):
            asked.report(f"Warning: no other computer offers {', '.join(only[:10])}")
        async with self._drained.change() as drained:
            drained.pop(name, None)
            drained |= {name: True} if wanted else {}
        self._registry.audit(asked.actor, "drain" if wanted else "resume", name)
        for computer in connected[-1:]:
            if wanted:
                in_background(self._tell(computer))  # It goes on if the command is interrupted.
            else:
                await self._tell(computer)
        return name

    def _only_on(self, name: str) -> list[str]:
        offers = {each.name: {o.name for o in each.offers} for each in self._registry.table()}
        return sorted(offers.pop(name, set()).difference(*offers.values()))

    async def _tell(self, computer: Connected) -> None:
        self._idle.discard(computer.name)
        wanted = {"drained": computer.name in self._drained.data}
        if (await perform(computer.channel, "computer.drain", wanted))["drained"]:
            self._idle.add(computer.name)

    def _connected(self, daemon: Connected) -> None:
        async def greet() -> None:
            said = await daemon.ask("computer.describe")
            self._note(daemon.name, _sound_facts(said))
            await self._tell(daemon)

        if daemon.role == "computer":
            in_background(greet())

    def _left(self, name: str) -> None:
        self._note(name, {"last_seen": time.time()})

    def _note(self, name: str, facts: Json) -> None:
        self._facts[name] = self._facts.pop(name, {}) | facts
        if len(self._facts) > _MAX_SEEN:
            del self._facts[next(iter(self._facts))]
        if self._saved_facts is not None and not self._saving.pending:
            self._saving.set(_SAVE_DELAY, lambda: in_background(self.save()))


def _sound_facts(said: Json) -> Json:
    numbers = {key: said.get(key) for key in ("cores", "memory")}
    sound = {k: v for k, v in numbers.items() if isinstance(v, int | float) and 0 <= v < math.inf}
    return sound | {"version": str(said.get("version"))[:32]}


def _needs_hub(asked: Invocation) -> Json:
    raise EdgedError("this needs a hub: start one with `edged up --advertise HOST`")
