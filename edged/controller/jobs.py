"""The operations on jobs, which the controller gathers from the dispatchers that keep them."""

from collections import Counter
from functools import partial

from twisted.internet.defer import DeferredList

from edged.calls.jobs import MAX_LISTED, MAX_WAIT, STATES, as_job_id
from edged.controller.daemons import PATIENCE, Connected, ConnectedDaemons
from edged.controller.registry import Registry
from edged.controller.store import Store
from edged.errors import EdgedError
from edged.net.wire.access import Right
from edged.net.wire.operations import Invocation, Json, Operations


class FleetJobs:
    def __init__(
        self, operations: Operations, store: Store, registry: Registry, daemons: ConnectedDaemons
    ) -> None:
        self._store = store
        self._registry = registry
        self._daemons = daemons
        operations.add("jobs.list", self._list)
        operations.add("jobs.show", self._show)
        operations.add("jobs.result", self._result)
        operations.add("jobs.cancel", partial(self._change, "cancel"))
        operations.add("jobs.retry", partial(self._change, "retry"))
        operations.add("lambdas.exists", self._exists, Right.NODE)

    def _exists(self, invocation: Invocation) -> Json:
        """A dispatcher asks before it refuses a job for a lambda that no computer offers."""
        deployed = self._store.lambdas.get(invocation.arguments.text("name"))
        return {"exists": bool(deployed and deployed.version)}

    async def _list(self, invocation: Invocation) -> Json:
        """The latest first. `counts` is of the whole store, whatever the filter."""
        given = invocation.arguments.allow("lambda", "state", "limit")
        limit = given.integer("limit", 20, minimum=1, maximum=MAX_LISTED)
        wanted = {"lambda": given.text("lambda", ""), "state": given.choice("state", STATES, "")}
        asked = {key: value for key, value in wanted.items() if value} | {"limit": limit}
        answers, silent = await self._gather("jobs.list", asked)
        jobs = {job["id"]: job for answer in answers.values() for job in answer["jobs"]}
        counts: Counter[str] = Counter()
        for answer in answers.values():
            counts.update(answer["counts"])
        latest = sorted(jobs.values(), key=lambda job: -job["created"])[:limit]
        return {"jobs": latest, "counts": dict(counts), "silent": silent}

    async def _show(self, invocation: Invocation) -> Json:
        return (await self._find(invocation))[1]

    async def _change(self, action: str, invocation: Invocation) -> Json:
        dispatcher, job = await self._find(invocation)
        changed = await dispatcher.ask("jobs.act", {"action": action, "id": job["id"]})
        self._registry.audit(invocation.actor, f"job-{action}", job["id"])
        return changed or job

    async def _result(self, invocation: Invocation) -> Json:
        """Once the job has ended, it has `size`, and `output` in base64 from `offset` on."""
        dispatcher, job = await self._find(invocation)
        given = invocation.arguments
        wait, offset = min(MAX_WAIT, given.duration("wait", 0.0)), given.integer("offset", 0)
        asked = {"id": job["id"], "wait": wait, "offset": offset}
        return await dispatcher.ask("jobs.result", asked, wait + 10 * PATIENCE)

    async def _find(self, invocation: Invocation) -> tuple[Connected, Json]:
        number = str(invocation.arguments.get("id", as_job_id))
        answers, silent = await self._gather("jobs.act", {"action": "show", "id": number})
        for dispatcher, job in answers.items():
            if job:
                return dispatcher, job
        cause = f"{', '.join(silent)} did not answer" if silent else "it may have expired"
        raise EdgedError(f"no connected dispatcher has job {number}; {cause}")

    async def _gather(self, name: str, asked: Json) -> tuple[dict[Connected, Json], list[str]]:
        """The answers, and who gave none. The processes of one dispatcher share their jobs."""
        each = list({daemon.name: daemon for daemon in self._daemons.find("dispatcher")}.values())
        outcomes = await DeferredList([d.ask(name, asked) for d in each], consumeErrors=True)
        answers = {d: answer for d, (ok, answer) in zip(each, outcomes, strict=True) if ok}
        return answers, sorted(daemon.name for daemon in each if daemon not in answers)
