"""The fleet as it is now: its figures, its daemons and what is wrong."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from twisted.internet.defer import Deferred

from edged import __version__
from edged.calls import Announcement
from edged.calls.traffic import UNKNOWN, count
from edged.controller.api.traffic import Collector
from edged.controller.server import ControllerServer
from edged.daemon.base import Daemon
from edged.net.wire.operations import Invocation, Json
from edged.ui.history import FLEET

MAX_PROBLEMS = 50
_SURVEY_INTERVAL = 1.5
_SURVEYS_A_SECOND = 50  # A large fleet is asked less often.
_FIRST_WAIT = 0.25  # For a survey, before an answer goes out without it.
_NAMED = 3  # More machines that are down make one problem.
_FAILING = 0.01  # The share of calls from which errors are a problem.
_ADVICE = {
    "FAILED": "Read its log, and roll it back if a deploy broke it.",
    "OVERLOADED": "Add a computer, or send fewer calls.",
    "DEADLINE_EXCEEDED": "Open a slow call to see where its time went, or raise the timeout.",
    "UNAVAILABLE": "Check that a computer that serves it is up.",
    "BAD_INPUT": "Its callers send what it refuses. Try such a call to read the cause.",
    "UNKNOWN_LAMBDA": "Check the name in the callers' URL, or deploy the lambda.",
    "UNAUTHORIZED": "Check the callers' keys.",
}


class Fleet:
    """Daemons are asked about themselves only while someone looks."""

    def __init__(self, daemon: Daemon, server: ControllerServer, collector: Collector) -> None:
        self.summaries: dict[tuple[str, str], Json] = {}  # By role and name.
        self._daemon = daemon
        self._server = server
        self._collector = collector
        self._surveyed_at = 0.0
        self._surveying = False
        self._counted: dict[str, Announcement] = {}
        self._offers: Counter[str] = Counter()

    async def show(self, invocation: Invocation) -> Json:
        await self._survey()
        registry = self._server.registry
        listed = await self._daemon.operations.run("machines.list", invocation)
        down = [each["name"] for each in listed["machines"] if each["state"] == "down"]
        problems = sorted(self._problems(down), key=lambda p: p["severity"] != "error")
        fronts = [each for each in self.summaries.values() if each.get("url")]
        front = max(fronts, key=lambda each: each["hub"], default={})
        return {
            "version": __version__,
            "figures": self._collector.figures([FLEET])[FLEET],
            "computers": len(registry.computers),
            "dispatchers": len(registry.dispatchers),
            "lambdas": len(self._lambda_names()),
            "problems": problems[:MAX_PROBLEMS],
            "problem_count": len(problems),
            **{key: front.get(key) for key in ("url", "guarded", "hub")},
        }

    async def show_topology(self, invocation: Invocation) -> Json:
        await self._survey()
        registry = self._server.registry
        nodes: dict[str, list[Json]] = {"computer": [], "dispatcher": []}
        for member in [*registry.computers.values(), *registry.dispatchers]:
            summary = self.summaries.get((member.role, member.name), {})
            warm = summary.get("warm", {})
            nodes[member.role].append(
                {"name": member.name, "address": member.address, "load": round(member.load, 2)}
                | {"in_flight": member.in_flight, "warm_count": len(warm), "warm": [*warm][:3]}
                | {key: summary.get(key) for key in ("memory", "used")}
            )
        return {
            "computers": nodes["computer"],
            "dispatchers": nodes["dispatcher"],
            "lost": registry.losses.describe(),
            "flows": self._collector.flows(),
        }

    async def show_computer(self, invocation: Invocation) -> Json:
        name = invocation.arguments.allow("name").text("name")
        found = self._server.daemons.find("computer", name) if name else []
        return await found[0].ask("daemon.show") if found else {}

    async def list_traffic(self, invocation: Invocation) -> Json:
        await self._survey()
        figures, deployed = (
            self._collector.figures(self._collector.recent.keys()),
            self._server.deployer.store.lambdas,
        )
        warm = Counter(name for each in self.summaries.values() for name in each.get("warm", ()))
        return {
            "lambdas": [
                {"name": name, "computers": self._offers[name], "warm": warm[name]}
                | {"version": deployed[name].version if name in deployed else ""}
                | figures.get(name, {})
                for name in sorted(self._lambda_names())
            ]
        }

    async def list_models(self, invocation: Invocation) -> Json:
        """An entry for each lambda that has `models`."""
        lambdas = (await self.list_traffic(invocation))["lambdas"]
        offers = (offer for each in self._server.registry.table() for offer in each.offers)
        names = {offer.name: list(offer.models) for offer in offers if offer.models}
        deployed = self._server.deployer.store.lambdas.values()
        names |= {each.name: list(each.models) for each in deployed if each.models}
        return {
            "models": [
                {"lambda": each["name"], "models": names[each["name"]]}
                | {key: each[key] for key in ("version", "computers", "warm")}
                | self._collector.model_figures(each["name"])
                for each in lambdas
                if each["name"] in names
            ]
        }

    def _lambda_names(self) -> set[str]:
        """Counts offers again only for computers that have changed, as there may be a million."""
        table = {each.name: each for each in self._server.registry.table()}
        for name in table.keys() | self._counted.keys():
            if (old := self._counted.get(name)) is not (new := table.get(name)):
                self._offers.subtract([offer.name for offer in old.offers] if old else ())
                self._offers.update([offer.name for offer in new.offers] if new else ())
        self._counted, self._offers = table, +self._offers
        deployed = self._server.deployer.store.lambdas
        return self._offers.keys() | {name for name in deployed if deployed[name].version}

    async def _survey(self) -> None:
        async def ask() -> None:
            answers = await self._server.daemons.ask_all("", "daemon.show")
            self.summaries = {(each.role, each.name): said for each, said in answers.items()}
            self._surveyed_at, self._surveying = clock.seconds(), False

        clock, daemons = self._daemon.clock, len(self._server.daemons.by_session)
        age, interval = clock.seconds() - self._surveyed_at, daemons / _SURVEYS_A_SECOND
        if age > max(_SURVEY_INTERVAL, interval) and not self._surveying:
            self._surveying = True
            # Asking a large fleet takes a while, so the answer at hand goes out first.
            clock.callLater(interval / 100, lambda: Deferred.fromCoroutine(ask()))
        if age > _SURVEY_INTERVAL > interval:
            await self._daemon.wait_for(lambda: not self._surveying, _FIRST_WAIT)

    def _problems(self, down: list[str]) -> Iterator[Json]:
        registry = self._server.registry
        if not registry.dispatchers:
            yield _error("No dispatcher is connected.", "Start one, or no call can arrive.")
        if not registry.computers:
            yield _error("No computer is connected.", "Start one, or no call can run.")
        advice = "Check its power and network, and start edged there again."
        causes = {lost["name"]: f": {lost['cause']}" for lost in registry.losses.describe()}
        if len(down) > _NAMED:
            text = f"{len(down):,} computers are down, such as {', '.join(down[:_NAMED])}."
            yield _error(text, "Check the power and the network that they share.", view="machines")
        for name in down if len(down) <= _NAMED else ():
            yield _error(
                f"The computer {name} is down{causes.get(name, '')}.", advice, machine=name
            )
        for name in sorted(self._lambda_names() - self._offers.keys()):
            advice = "Open it to see why, or add a computer that has what it needs."
            yield _error(f"No computer serves {name}.", advice, **{"lambda": name})
        for name, tally in self._collector.recent.items():
            codes = Counter(tally.get("errors", {}))
            del codes["CANCELLED"]  # The caller went away.
            if codes and name != FLEET:
                calls = count(tally, "delays") + count(tally, "errors")
                if codes.total() > _FAILING * calls:
                    yield _failing(name, codes, calls)
        for (role, name), summary in self.summaries.items():
            place = {"machine": name} if role == "computer" else {}
            for lambda_name, cause in summary.get("troubles", {}).items():
                text = f"On {name}, {lambda_name} is not serving: {cause}."
                yield _warning(text, "Read its log.", **{"lambda": lambda_name})
            if fault := summary.get("records_fault"):
                text = f"The {role} {name} cannot write its records: {fault}."
                yield _warning(text, "Free some of its disk. Calls go on meanwhile.", **place)
            if unreachable := summary.get("unreachable"):
                text = f"The {role} {name} cannot reach {', '.join(unreachable)}."
                yield _warning(text, "Check the network and the firewalls between them.")
        if fault := self._collector.fault:
            advice = "Free some of the controller's disk, or delete the file if it is damaged."
            yield _warning(f"New history is being lost: {fault}.", advice)


def _failing(name: str, codes: Counter[str], calls: int) -> Json:
    [(code, _)], failed = codes.most_common(1), codes.total()
    if name == UNKNOWN:
        text = f"In the last minute, {failed:,} of the calls named no known lambda."
        return _warning(text, _ADVICE["UNKNOWN_LAMBDA"])
    text = f"In the last minute, {failed:,} of {calls:,} calls of {name} failed, most with {code}."
    make = _warning if code == "BAD_INPUT" else _error
    return make(text, _ADVICE.get(code, ""), **{"lambda": name})


def _error(text: str, advice: str, **subject: Any) -> Json:
    return {"severity": "error", "text": text, "advice": advice} | subject


def _warning(text: str, advice: str, **subject: Any) -> Json:
    return _error(text, advice, **subject) | {"severity": "warning"}
