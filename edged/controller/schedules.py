"""Gives each due run of a scheduled lambda to one dispatcher, as a job.

The run's id and its dispatcher are saved before the dispatcher is asked, and the dispatcher takes
an id once. So a restart of either, at any point, leads to neither a second run nor a missed one.
"""

import time
from collections.abc import Callable
from contextlib import suppress

from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from edged.calls import call_ids
from edged.calls.jobs import ENDED
from edged.controller.daemons import Connected, ConnectedDaemons
from edged.controller.registry import Registry
from edged.controller.store import Store
from edged.daemon.base import Daemon
from edged.deployment.schedule import Schedule
from edged.deployment.tasks import abandon, in_background, together
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.operations import Invocation, Json
from edged.system.throttled_log import ThrottledLog

GRACE = 10.0  # For which a run is waited for while its dispatcher is away.
PENDING = "pending"  # The state of a run that its dispatcher has not confirmed.
LOST = "lost"  # Its dispatcher no longer knows it.
_OVER = (*ENDED, LOST)
_TICK = 1.0
_PATIENCE = 2.0
_MAX_LOST = 20


class Schedules:
    """Its document has for each lambda: `schedule`, `next`, `last`, `skipped` and `lost`."""

    def __init__(
        self,
        daemon: Daemon,
        store: Store,
        registry: Registry,
        daemons: ConnectedDaemons,
        date: Callable[[], float] = time.time,
    ) -> None:
        self._saved = store.document("schedules.json")
        self._store = store
        self._registry = registry
        self._daemons = daemons
        self._reactor, self._seconds, self._date = daemon.reactor, daemon.clock.seconds, date
        self._log = ThrottledLog(daemon.clock, "edged.schedules")
        self._ids = call_ids()
        self._lambdas: dict[str, pb.Deployed] = {}
        self._schedules: dict[str, Schedule] = {}
        self._runs: dict[str, Json] = {}  # The last of each lambda, which may be ahead of the disk.
        self._silent_since: dict[str, float] = {}  # By dispatcher.
        self._running: Deferred[None] = Deferred()
        self._stopped = False
        daemons.on_connect.append(self._connected)
        daemon.operations.add("schedules.list", self._list)

    def start(self) -> None:
        self._runs = {n: dict(e["last"]) for n, e in self._saved.data.items() if e["last"]}
        self._running = Deferred.fromCoroutine(self._keep_running())

    def stop(self) -> None:
        self._stopped = True
        abandon(self._running)

    async def _keep_running(self) -> None:
        while True:
            try:
                if self._current() or self._saved.data:
                    await self.advance()
            except (EdgedError, OSError) as error:
                self._log.warn(f"no scheduled run can start: {error}")
            if self._stopped:  # A write to the disk cannot be cancelled.
                return
            now = self._date()
            ahead = [e["next"] - now for e in self._saved.data.values() if e["next"] > now]
            await deferLater(self._reactor, min([_TICK, *ahead]))

    async def advance(self) -> None:
        """Learn how the last runs stand, and start those that are due."""
        await together(self._follow(n) for n, r in self._runs.items() if r["state"] not in _OVER)
        schedules, now, events = self._current(), self._date(), list[tuple[str, str]]()
        async with self._saved.change() as entries:
            for name in entries.keys() - schedules.keys():
                del entries[name]
            for name, schedule in schedules.items():
                entry = entries[name] = self._entry(name, schedule, now)
                if entry["last"] and entry["next"] > now:
                    self._move_if_refused(entry["last"])
                elif entry["next"] <= now and (event := self._when_due(name, entry, now)):
                    entry["next"] = schedule.next_due(entry["next"], now)
                    events.append(event)
        before = self._runs
        self._runs = {n: dict(e["last"]) for n, e in self._saved.data.items() if e["last"]}
        for name in before.keys() - schedules.keys():
            if before[name]["state"] == "queued":  # Without its lambda, it would never end.
                for dispatcher in self._daemons.find("dispatcher", before[name]["dispatcher"])[:1]:
                    in_background(_cancel(dispatcher, [before[name]["id"]]))
        for event in events:
            self._registry.note(*event)
        await together(self._follow(n) for n, run in self._runs.items() if run != before.get(n))

    def _current(self) -> dict[str, Schedule]:
        if self._lambdas is not self._store.lambdas:
            self._lambdas = self._store.lambdas
            scheduled = (d for d in self._lambdas.values() if d.schedule or d.every)
            self._schedules = {d.name: Schedule(d.schedule, d.timezone, d.every) for d in scheduled}
        return self._schedules

    def _entry(self, name: str, schedule: Schedule, now: float) -> Json:
        """A deploy that leaves the schedule as it is leaves the next run too."""
        entry: Json = {"skipped": 0, "lost": []} | self._saved.data.get(name, {})
        set_back = schedule.every and entry.get("next", 0) > now + schedule.every + _TICK
        if entry.get("schedule") != list(schedule) or set_back:
            entry |= {"schedule": list(schedule), "next": schedule.next_due(now, now)}
        return entry | {"last": dict(self._runs[name]) if name in self._runs else None}

    def _when_due(self, name: str, entry: Json, now: float) -> tuple[str, str] | None:
        """The event to record, or None if the run must wait."""
        last, dispatchers = entry["last"], self._daemons.find("dispatcher")
        is_open = last is not None and last["state"] not in _OVER
        since = self._silent_since.get(last["dispatcher"]) if is_open else None
        if is_open and since is None:
            entry["skipped"] += 1
            return "schedule-skip", f"{name}: job {last['id']} is still {last['state']}"
        if not dispatchers or (since is not None and self._seconds() < since + GRACE):
            return None
        if is_open:
            entry["lost"] = [*entry["lost"], last["id"]][-_MAX_LOST:]
        run = {"id": str(next(self._ids)), "due": entry["next"], "time": now, "state": PENDING}
        # Among equals the first wins, which has been connected for longest.
        avoided = {*self._silent_since, *(last["refused_by"] if last else ())}
        chosen = min(dispatchers, key=lambda each: each.name in avoided)
        entry["last"] = run | {"dispatcher": chosen.name, "error": None, "refused_by": []}
        replaces = f", in place of the lost job {last['id']}" if is_open else ""
        return "schedule-run", f"{name}: job {run['id']}{replaces}"

    def _move_if_refused(self, run: Json) -> None:
        if run["dispatcher"] in (refused := run["refused_by"]):
            for other in [d for d in self._daemons.find("dispatcher") if d.name not in refused][:1]:
                run |= {"dispatcher": other.name, "state": PENDING}

    async def _follow(self, name: str) -> None:
        run = self._runs[name]
        where, asked = run["dispatcher"], {"id": run["id"], "lambda": name, "action": "show"}
        operation = "jobs.schedule" if run["state"] == PENDING else "jobs.act"
        job = None
        for dispatcher in self._daemons.find("dispatcher", where)[:1]:
            with suppress(EdgedError):
                job = await dispatcher.ask(operation, asked, _PATIENCE)
        if job is None:
            self._silent_since.setdefault(where, self._seconds())
            return
        self._silent_since.pop(where, None)
        if cause := job.get("refused"):
            run["refused_by"] = [*run["refused_by"], where]
            self._registry.note("schedule-refused", f"{name}: at {where}, {cause}")
            job = {"state": "failed", "error": cause}
        run |= {"state": job.get("state", LOST), "error": job.get("error")}

    def _connected(self, daemon: Connected) -> None:
        """A dispatcher that returns may still hold a run that another has replaced."""
        if daemon.role == "dispatcher":
            self._silent_since.pop(daemon.name, None)
            lost = [job for entry in self._saved.data.values() for job in entry["lost"]]
            in_background(_cancel(daemon, lost))

    def _list(self, invocation: Invocation) -> Json:
        listed = []
        for name, schedule in sorted(self._current().items()):
            entry = self._entry(name, schedule, self._date())
            shown = {key: entry[key] for key in ("next", "last", "skipped")}
            listed.append({"lambda": name, "schedule": str(schedule), **shown})
        return {"schedules": listed}


async def _cancel(dispatcher: Connected, jobs: list[str]) -> None:
    for job in jobs:
        with suppress(EdgedError):  # It has ended.
            await dispatcher.ask("jobs.act", {"action": "cancel", "id": job})
