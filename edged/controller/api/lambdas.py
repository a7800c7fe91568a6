"""What `edged list`, `logs`, `rollback` and `remove` do, as operations."""

from collections import Counter

from edged.calls import quoted
from edged.controller.deployer import Deployer
from edged.controller.registry import Registry
from edged.deployment.listing import as_json
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.operations import Invocation, Json


class Lambdas:
    def __init__(self, deployer: Deployer, registry: Registry) -> None:
        self._deployer = deployer
        self._registry = registry

    async def list(self, invocation: Invocation) -> Json:
        return as_json(await self._deployer.describe())

    async def show(self, invocation: Invocation) -> Json:
        """A lambda from a computer's own file has no `deployed`."""
        name = invocation.arguments.allow("name").text("name")
        offers = [o for each in self._registry.table() for o in each.offers if o.name == name]
        deployed = None
        if self._deployer.store.lambdas.get(name, pb.Deployed()).version:
            deployed = as_json(await self._deployer.describe(name))["lambdas"][0]
        elif not offers:
            raise EdgedError(f"no computer offers {quoted(name)}, and it is not deployed")
        http = any(offer.http for offer in offers)
        return {"name": name, "computers": len(offers), "http": http, "deployed": deployed}

    async def logs(self, invocation: Invocation) -> Json:
        given = invocation.arguments.allow("name", "after")
        seen = given.section("after")
        after = Counter({name: seen.integer(name, minimum=0, maximum=2**63) for name in seen})
        lines = (await self._deployer.logs(pb.Logs(name=given.text("name"), after=after))).printed
        for line in lines:
            after[line.computer] = max(line.number, after[line.computer])
        keys = ("computer", "number", "time", "version", "text")
        return {
            "lines": [{key: getattr(line, key) for key in keys} for line in lines],
            "next": {"after": after},
        }

    async def roll_back(self, invocation: Invocation) -> Json:
        name = invocation.arguments.allow("name").text("name")
        await self._deployer.await_members(for_hosts=False)
        [deployed] = (
            await self._deployer.roll_back(name, invocation.report, invocation.actor)
        ).lambdas
        return {"version": deployed.version, "computers": list(deployed.served_on)}

    async def remove(self, invocation: Invocation) -> Json:
        given = invocation.arguments.allow("name", "data")
        name, data = given.text("name"), given.boolean("data", False)
        await self._deployer.await_members(for_hosts=False)
        answer = await self._deployer.remove(name, data, invocation.report, invocation.actor)
        return {"data": answer.data_sizes[name]}
