"""Collects the dispatchers' tallies, for the last minute's figures and for the history."""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Collection
from typing import NamedTuple

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.threads import deferToThread

from edged.calls import traffic
from edged.calls.traffic import Tally
from edged.controller.daemons import Connected, ConnectedDaemons
from edged.controller.store import Store
from edged.daemon.base import Daemon
from edged.errors import EdgedError
from edged.net.wire.operations import Invocation, Json
from edged.system.clock import Ticker
from edged.ui.history import FLEET, SPANS, STEP, History

INTERVAL = 1.0
WINDOW = 60.0  # Of the present errors and percentiles.
RATE_WINDOW = 10.0  # Of the present rates, which need fewer calls.
_LONGEST_GAP = 15.0  # Calls from a longer absence would show as a peak that never was.
_OF_FLEET = ("delays", "errors", "calls", "cold")


class Sample(NamedTuple):
    time: float
    dispatcher: str
    tallies: dict[str, Tally]


class Collector:
    def __init__(self, daemon: Daemon, daemons: ConnectedDaemons, store: Store) -> None:
        self.recent: dict[str, Tally] = {}  # Over the window, by lambda.
        self.fault = ""  # Why the history could not be written.
        self._clock = daemon.clock
        self._daemons = daemons
        self._store = store
        self._history = History(store.disk.folder / "history.db")
        self._samples: deque[Sample] = deque()
        self._unsaved: dict[int, dict[str, Tally]] = {}
        self._asking: set[Connected] = set()
        self._disk = DeferredLock()
        self._ticker = Ticker(daemon.clock, INTERVAL, self._tick)
        self._started_at = daemon.clock.seconds()

    def start(self) -> None:
        self._daemons.on_connect.append(self._ask)
        self._ticker.start()

    async def stop(self) -> None:
        self._ticker.stop()
        await self._save()

    def figures(self, names: Collection[str]) -> dict[str, Json]:
        """Over the window, and the rates over a shorter one."""
        calls: Counter[str] = Counter()
        errors: Counter[str] = Counter()
        samples, seconds = self._latest()
        for sample in samples:
            for name in sample.tallies.keys() & names:
                errors[name] += (failed := traffic.count(sample.tallies[name], "errors"))
                calls[name] += failed + traffic.count(sample.tallies[name], "calls")
        return {
            name: traffic.figures(self.recent.get(name, {}), WINDOW)
            | {"rate": calls[name] / seconds, "error_rate": errors[name] / seconds}
            for name in names
        }

    def model_figures(self, name: str) -> Json:
        seconds = min(WINDOW, max(INTERVAL, self._clock.seconds() - self._started_at))
        return traffic.model_figures(self.recent.get(name, {}), seconds)

    def flows(self) -> list[Json]:
        """Successful calls a second, from each dispatcher to each computer."""
        calls: defaultdict[str, Counter[str]] = defaultdict(Counter)
        samples, seconds = self._latest()
        for sample in samples:
            calls[sample.dispatcher].update(sample.tallies[FLEET].get("calls", {}))
        return [
            {"dispatcher": dispatcher, "computer": computer, "rate": count / seconds}
            for dispatcher, counts in calls.items()
            for computer, count in counts.items()
        ]

    async def show_history(self, invocation: Invocation) -> Json:
        given = invocation.arguments.allow("lambda", "span")
        name, (span, step) = given.text("lambda", FLEET), SPANS[given.choice("span", SPANS, "5m")]
        now = time.time()
        since = int(now // step * step) - span
        async with self._disk:
            points = await deferToThread(self._history.read, name, step, since)
            for start, tallies in self._unsaved.items():
                traffic.add(points.setdefault(start // step * step, {}), tallies.get(name, {}))
        total: Tally = {}
        series = []
        for start in range(since, since + span + 1, step):
            traffic.add(total, tally := points.get(start, {}))
            # Too little of a step that has just begun has been collected to give a rate.
            if (seconds := min(step, now - start)) >= STEP:
                series.append({"time": start} | traffic.figures(tally, seconds))
        return {
            "step": step,
            "points": series,
            "total": traffic.figures(total, now - since) | {"codes": total.get("errors", {})},
            "computers": _shares(total) if name != FLEET else [],
        }

    def _latest(self) -> tuple[list[Sample], float]:
        now = self._clock.seconds()
        seconds = min(RATE_WINDOW, max(INTERVAL, now - self._started_at))
        return [sample for sample in self._samples if sample.time > now - seconds], seconds

    def _tick(self) -> None:
        for dispatcher in self._daemons.find("dispatcher"):
            self._ask(dispatcher)
        while self._samples and self._samples[0].time <= self._clock.seconds() - WINDOW:
            for name, tally in self._samples.popleft().tallies.items():
                traffic.add(self.recent[name], tally, -1)
                if not any(self.recent[name].values()):
                    del self.recent[name]
        if self._unsaved and not self._disk.locked and min(self._unsaved) != _slot():
            Deferred.fromCoroutine(self._save())

    def _ask(self, daemon: Connected) -> None:
        if daemon.role == "dispatcher" and daemon not in self._asking:
            self._asking.add(daemon)
            asked = daemon.ask("traffic.take")
            asked.addCallbacks(lambda taken: self._add(daemon.name, taken), lambda _: None)
            asked.addBoth(lambda _: self._asking.discard(daemon))

    def _add(self, dispatcher: str, taken: Json) -> None:
        tallies: dict[str, Tally] = taken.get("tallies", {})
        if not (tallies and traffic.is_sound(tallies)) or taken["seconds"] > _LONGEST_GAP:
            return
        total: Tally = {}
        for tally in tallies.values():
            traffic.add(total, {key: tally[key] for key in _OF_FLEET if key in tally})
        tallies[FLEET] = total
        self._samples.append(Sample(self._clock.seconds(), dispatcher, tallies))
        unsaved = self._unsaved.setdefault(_slot(), {})
        for name, tally in tallies.items():
            traffic.add(self.recent.setdefault(name, {}), tally)
            traffic.add(unsaved.setdefault(name, {}), tally)

    async def _save(self) -> None:
        async with self._disk:
            slots, self._unsaved = self._unsaved, {}
            try:
                if slots:
                    self._store.open(create=True)
                    await deferToThread(self._history.append, slots, time.time())
                    self.fault = ""
            except EdgedError as error:
                self.fault = str(error)


def _slot() -> int:
    return int(time.time() // STEP * STEP)


def _shares(total: Tally) -> list[Json]:
    """Each computer's part, with its mean delay and the mean prediction, cold starts aside."""

    def of(group: str, computer: str) -> int:
        return total.get(group, {}).get(computer, 0)

    def mean(microseconds: int, calls: int) -> float | None:
        return microseconds / calls / 1e6 if calls else None

    return [
        {
            "name": name,
            "calls": calls,
            "cold_starts": of("cold", name),
            "measured": mean(of("measured", name), calls - of("cold", name)),
            "predicted": mean(of("predicted", name), of("estimates", name)),
        }
        for name, calls in Counter(total.get("calls", {})).most_common()
    ]
