"""Sends a moving client's calls from the site where it is, and records its moves."""

import math
from array import array
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from edged.calls import DEFAULT_TIMEOUT, Handler, Reply, Request, Response
from edged.lab.mobility.paths import Mobility, Track
from edged.lab.model import Scenario, Workload
from edged.lab.plans import plans
from edged.system.clock import Cancellable, Clock
from edged.telemetry.recorder import Recorder, Sink

MOST_POSITIONS = 20_000  # Recorded for the map.
_MOST_OF_A_CLIENT = 1_000


@dataclass(slots=True, eq=False)
class MovingClient:
    """A `Handler`. Its moves are known beforehand, so only a call under way ever needs a timer."""

    name: str
    mobility: Mobility
    arrivals: "array[float]"  # At each site in turn, and then infinity.
    handlers: list[Handler]  # Of those sites.
    clock: Clock
    now: Callable[[], float]  # The time in the run.
    record: Sink

    def handle(self, request: Request, reply: Reply) -> Cancellable:
        call = _Call(self, request, reply, self.now())
        call.send()
        return call

    def visit_at(self, time: float) -> int:
        return max(0, bisect_right(self.arrivals, time) - 1)

    def interrupted_until(self, time: float) -> float:
        """The first moment from `time` at which it is connected."""
        while visit := self.visit_at(time):
            end = self.arrivals[visit] + self.mobility.interruption
            if end <= time:
                break
            time = end
        return time


@dataclass(slots=True, eq=False)
class _Call:
    client: MovingClient
    request: Request
    reply: Reply
    began: float
    handover: float = math.inf  # The first since it was sent.
    ticket: Cancellable | None = None
    timer: Cancellable | None = None

    def send(self, due: float = 0.0) -> None:
        """`due` is when a timer was meant to fire, which rounding may put just after now."""
        client, request = self.client, self.request
        self.timer, now = None, max(client.now(), due)
        if (connected := client.interrupted_until(now)) > now:
            if not due:
                self._record(now, "delayed")
            self.timer = client.clock.callLater(connected - now, self.send, connected)
            return
        visit = client.visit_at(now)
        self.handover = client.arrivals[visit + 1]
        if client.mobility.resend and self.handover < math.inf:
            self.timer = client.clock.callLater(self.handover - now, self._resend)
        if due:
            left = max(1e-3, (request.timeout or DEFAULT_TIMEOUT) - (now - self.began))
            request = replace(request, timeout=left)
        self.ticket = client.handlers[visit].handle(request, self._answered)

    def cancel(self) -> None:
        for pending in self.ticket, self.timer:
            if pending is not None:
                pending.cancel()
        self.ticket = self.timer = None

    def _resend(self) -> None:
        self.timer = None
        self.cancel()
        self._record(self.handover, "resent")
        self.send(self.handover)

    def _answered(self, response: Response) -> None:
        self.ticket = None
        self.cancel()
        client = self.client
        if (now := client.now()) >= self.handover:
            self._record(self.handover, "drained")
            if (connected := client.interrupted_until(now)) > now:
                self.timer = client.clock.callLater(connected - now, self._deliver, response)
                return
        self.reply(response)

    def _deliver(self, response: Response) -> None:
        self.timer = None
        self.reply(response)

    def _record(self, time: float, outcome: str) -> None:
        self.client.record((time, self.request.call_id, self.client.name, outcome))


def moving_clients(
    scenario: Scenario,
    clock: Clock,
    now: Callable[[], float],
    by_node: Mapping[str, Handler],
    recorder: Recorder,
) -> dict[str, MovingClient]:
    """Each by its name. It records their handovers and paths, which no call can change."""
    moving = [(w, w.mobility) for w in scenario.workloads if isinstance(w, Workload) and w.mobility]
    clients: dict[str, MovingClient] = {}
    for workload, mobility in moving:
        sites, room = mobility.plane.sites, MOST_POSITIONS // len(moving)
        record_move, record_call = recorder.sink("handovers"), recorder.sink("handover_calls")
        handlers = [by_node[node] for node in mobility.nodes]
        for plan in plans(scenario, workload):
            name, random = plan.name, scenario.random("mobility", plan.name)
            track = mobility.track(name.partition("/")[2], random, plan.start, plan.stop)
            times, visited = mobility.visits(track)
            for time, source, target in zip(times[1:], visited, visited[1:], strict=False):
                record_move((time, name, sites[source], sites[target]))
            if room > 0:
                room -= _record_path(recorder.sink("positions"), name, track)
            arrivals, route = array("d", [*times, math.inf]), [handlers[site] for site in visited]
            clients[name] = MovingClient(name, mobility, arrivals, route, clock, now, record_call)
    if moving:
        plane = moving[0][1].plane
        for site, point in zip(plane.sites, plane.points.tolist(), strict=True):
            recorder.sink("sites")((site, *point))
    return clients


def _record_path(record: Sink, name: str, track: Track) -> int:
    last = len(track.times) - 1
    kept = [*range(0, last, 1 + last // _MOST_OF_A_CLIENT), last]
    for time, point in zip(track.times[kept].tolist(), track.points[kept].tolist(), strict=True):
        record((time, name, *point))
    return len(kept)
