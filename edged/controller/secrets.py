"""Keeps the secrets, and gives each computer those that its lambdas name."""

import json
import time
from collections.abc import Callable, Iterable
from typing import Any

from twisted.internet.defer import Deferred, DeferredList
from twisted.python.failure import Failure

from edged.calls import quoted
from edged.controller.registry import Registry
from edged.controller.rollout import Target
from edged.controller.store import Store
from edged.deployment.manifest import MAX_VALUE, as_label
from edged.deployment.tasks import Locks, abandon, uninterrupted
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import Report
from edged.net.wire.operations import Invocation, Json, Operations, perform

MAX_TOTAL = 4 * 2**20  # As JSON, so that all of them fit one control message.


class Secrets:
    def __init__(
        self,
        store: Store,
        registry: Registry,
        hosts: dict[str, Target],
        changing: Locks,
        coming: Callable[[], Iterable[pb.Deployed]],
    ) -> None:
        """`changing` locks lambdas by name, and `coming` gives those of changes under way."""
        self._saved = store.document("secrets.json")
        self._store = store
        self._registry = registry
        self._hosts = hosts
        self._changing = changing
        self._coming = coming

    def add_operations(self, operations: Operations) -> None:
        operations.add("secrets.set", lambda asked: uninterrupted(self._set(asked)))
        operations.add("secrets.remove", lambda asked: uninterrupted(self._remove(asked)))
        operations.add("secrets.list", self._list)

    def check(self, lambdas: Iterable[pb.Deployed]) -> None:
        for deployed in lambdas:
            for name in deployed.secrets:
                if name not in self._saved.data:
                    raise EdgedError(
                        f"nothing was changed, as {quoted(deployed.name)} needs the secret {name},"
                        f" which is not set: run `edged secrets set {name}`"
                    )

    def deliver(self, hosts: Iterable[Target]) -> None:
        """A computer has them before it reads our next message, so there is no need to wait."""
        for sent in self._send(hosts, lambda progress: None).values():
            abandon(sent, cancel=False)

    def _users(self) -> list[pb.Deployed]:
        return [d for d in (*self._store.lambdas.values(), *self._coming()) if d.secrets]

    def _users_of(self, name: str) -> list[str]:
        return sorted({deployed.name for deployed in self._users() if name in deployed.secrets})

    def _send(self, hosts: Iterable[Target], report: Report) -> dict[str, Deferred[Json]]:
        users, saved, sent = self._users(), self._saved.data, {}
        for host in hosts:
            served = [d for d in users if host.capacity.memory and not host.problem(d)]
            names = {name for deployed in served for name in deployed.secrets}
            values = {name: saved[name]["value"] for name in names if name in saved}
            if host.is_recent and values != host.secrets:
                host.secrets = values
                asked = perform(host.channel, "secrets.replace", {"values": values}, report)
                sent[host.name] = Deferred.fromCoroutine(asked)
        return sent

    async def _set(self, invocation: Invocation) -> Json:
        given, report = invocation.arguments.allow("name", "value"), invocation.report
        name, value = given.get("name", as_label), given.get("value", _as_value)
        # A version that is being prepared would start with the old value.
        async with self._changing.hold(
            self._users_of(name), lambda: report("Waiting for a deploy")
        ):
            async with self._saved.change() as saved:
                saved[name] = {"value": value, "changed": time.time()}
                if len(json.dumps(saved)) > MAX_TOTAL:
                    raise EdgedError(f"all secrets together take at most {MAX_TOTAL:,} bytes")
            self._registry.audit(invocation.actor, "secret-set", name)
            sent = self._send(self._hosts.values(), report)
            outcomes: list[Any] = await DeferredList(sent.values(), consumeErrors=True)
        failures = {
            host: outcome.getErrorMessage()
            for host, (_, outcome) in zip(sent, outcomes, strict=True)
            if isinstance(outcome, Failure)
        }
        for host in failures.keys() & self._hosts.keys():
            self._hosts[host].secrets = None  # So that setting the same value tries again.
        return {"name": name, "lambdas": self._users_of(name), "failures": failures}

    async def _remove(self, invocation: Invocation) -> Json:
        name = invocation.arguments.allow("name").get("name", as_label)
        async with self._saved.change() as saved:
            if users := self._users_of(name):
                raise EdgedError(f"the secret {name} is in use by {', '.join(users[:10])}")
            if saved.pop(name, None) is None:
                raise EdgedError(f"there is no secret {name}; `edged secrets list` shows them")
        self._registry.audit(invocation.actor, "secret-remove", name)
        return {"name": name}

    def _list(self, invocation: Invocation) -> Json:
        users: dict[str, set[str]] = {}
        for deployed in self._users():
            for name in deployed.secrets:
                users.setdefault(name, set()).add(deployed.name)
        return {
            "secrets": [
                {"name": name, "changed": each["changed"], "lambdas": sorted(users.get(name, ()))}
                for name, each in sorted(self._saved.data.items())
            ]
        }


def _as_value(value: object) -> str:
    """Its error never shows the value."""
    try:
        if isinstance(value, str) and "\0" not in value and 0 < len(value.encode()) <= MAX_VALUE:
            return value
    except UnicodeEncodeError:
        pass
    raise EdgedError(f"a secret is 1 to {MAX_VALUE:,} bytes of UTF-8, with no zero byte")
