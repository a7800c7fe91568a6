"""Limits how many computers each dispatcher knows in a large simulation.

Every pair of a dispatcher and a computer holds state, so on a graph of many hundreds of nodes
all the pairs would take gigabytes, mostly for computers that are too far away to be chosen.
"""

from collections import Counter
from collections.abc import Collection, Mapping

from edged.files.settings import Section
from edged.lab.model import ComputerSettings, Scenario
from edged.lab.topology import Topology

_MOST_PAIRS = 250_000
_USUAL_REACH = 64


def parse_reach(
    roles: Section,
    topology: Topology,
    dispatchers: Collection[str],
    computers: Mapping[str, ComputerSettings],
    deploys: bool,
) -> tuple[int | None, list[str]]:
    """How many computers of each lambda a dispatcher knows, or None for all, and any warning."""
    if "reach" in roles:
        if deploys:
            raise roles.error("remove it: a deployed lambda may be warm on any computer", "reach")
        reach = roles.integer("reach", minimum=1)
        return reach if reach < len(computers) else None, []
    few = len(computers) <= _USUAL_REACH or len(dispatchers) * len(computers) <= _MOST_PAIRS
    if deploys or few or not topology.places:
        return None, []
    warning = (
        f"to save memory, each of the {len(dispatchers)} dispatchers knows only its"
        f" {_USUAL_REACH} nearest of the {len(computers)} computers; roles.reach sets how many"
    )
    return _USUAL_REACH, [warning]


def known_to(scenario: Scenario) -> dict[str, Collection[str]]:
    """For each computer, the dispatchers that know it."""
    if scenario.reach is None:
        return dict.fromkeys(scenario.computers, scenario.dispatchers)
    knowers: dict[str, list[str]] = {node: [] for node in scenario.computers}
    offered = Counter(name for each in scenario.computers.values() for name in each.config.lambdas)
    for dispatcher in scenario.dispatchers:
        wanted = Counter({name: min(count, scenario.reach) for name, count in offered.items()})
        for node in filter(knowers.__contains__, scenario.topology.outwards(dispatcher)):
            if useful := wanted.keys() & scenario.computers[node].config.lambdas.keys():
                knowers[node].append(dispatcher)
                wanted -= Counter(useful)
            if not wanted:
                break
    return dict(knowers)
