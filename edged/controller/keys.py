"""Creates and revokes API keys, and sends their hashes to every dispatcher."""

import json
import secrets
import time

from edged.calls import quoted
from edged.controller.daemons import Connected, ConnectedDaemons
from edged.controller.registry import Registry
from edged.controller.store import Store
from edged.daemon.base import Daemon
from edged.deployment.manifest import as_label
from edged.deployment.tasks import abandon, uninterrupted
from edged.errors import EdgedError
from edged.files.settings import Section, as_text
from edged.net.wire.codec import is_name
from edged.net.wire.keys import PREFIX, KeyTable, digest_of
from edged.net.wire.operations import Invocation, Json

MAX_KEYS = 2000
MAX_PATTERNS = 2000  # Bytes, for one key.
_PATIENCE = 2.0


class Keys:
    def __init__(
        self, daemon: Daemon, store: Store, registry: Registry, daemons: ConnectedDaemons
    ) -> None:
        self._saved = store.document("keys.json")  # A record for each digest.
        self.table = KeyTable()  # For the controller's own HTTP port.
        self.table.in_use = True
        self.table.replace(self._saved.data)
        self._guarded = bool(daemon.machine or daemon.tokens.required or daemon.tokens.deploy)
        self._registry = registry
        self._daemons = daemons
        daemons.on_connect.append(self._connected)
        daemon.operations.add("keys.create", lambda asked: uninterrupted(self._create(asked)))
        daemon.operations.add("keys.revoke", lambda asked: uninterrupted(self._revoke(asked)))
        daemon.operations.add("keys.list", self._list)

    async def _create(self, invocation: Invocation) -> Json:
        record = _read_record(invocation.arguments)
        name, key = record["name"], PREFIX + secrets.token_hex(32)
        async with self._saved.change() as records:
            if any(other["name"] == name for other in records.values()):
                raise EdgedError(f"there is a key {quoted(name)} already: revoke it, or rename")
            if len(records) >= MAX_KEYS:
                raise EdgedError(f"a controller keeps {MAX_KEYS:,} keys: revoke some")
            records[digest_of(key)] = record
        self._registry.audit(invocation.actor, "key-create", name)
        return {"key": key, **record, "unconfirmed": await self._publish()}

    async def _revoke(self, invocation: Invocation) -> Json:
        name = invocation.arguments.allow("name").text("name")
        async with self._saved.change() as records:
            digest = next((d for d, record in records.items() if record["name"] == name), None)
            if digest is None:
                raise EdgedError(f"there is no key {quoted(name)}; `edged keys list` shows them")
            del records[digest]
        self._registry.audit(invocation.actor, "key-revoke", name)
        return {"name": name, "unconfirmed": await self._publish()}

    def _list(self, invocation: Invocation) -> Json:
        return {"keys": sorted(self._saved.data.values(), key=lambda record: record["name"])}

    def _state(self) -> Json:
        return {"keys": self._saved.data, "guarded": self._guarded}

    def _connected(self, daemon: Connected) -> None:
        if daemon.role == "dispatcher":
            abandon(daemon.ask("keys.replace", self._state()), cancel=False)

    async def _publish(self) -> list[str]:
        """The names of the dispatchers that did not confirm it, such as those of old releases."""
        self.table.replace(self._saved.data)
        asked = self._daemons.find("dispatcher")
        answers = await self._daemons.ask_all(
            "dispatcher", "keys.replace", self._state(), _PATIENCE
        )
        unasked = {each.name for each in self._registry.dispatchers} - {d.name for d in asked}
        return sorted(unasked | {each.name for each in asked if each not in answers})


def _read_record(given: Section) -> Json:
    """JSON's null is the same as leaving an argument out."""
    given = Section({key: value for key, value in given.table.items() if value is not None}, "")
    given.allow("name", "lambdas", "rate", "expires")
    patterns = given.array("lambdas", as_text, [])
    if not all(map(is_name, patterns)) or len(json.dumps(patterns)) > MAX_PATTERNS:
        limit = f"printable, not empty, and at most {MAX_PATTERNS:,} bytes together"
        raise given.error(f"patterns are {limit}", "lambdas")
    now, lifetime = time.time(), given.duration("expires", None, positive=True, maximum=1e10)
    return {
        "name": given.get("name", as_label),
        "lambdas": patterns,
        "rate": given.number("rate", None, minimum=1e-6, maximum=1e9),
        "expires": lifetime and now + lifetime,
        "created": now,
    }
