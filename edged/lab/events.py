"""Parses a scenario's timed events and background traffic."""

import math
from collections.abc import Collection, Mapping

from edged.files.settings import Section
from edged.lab.generators import link_ends
from edged.lab.model import (
    Background,
    BandwidthChanges,
    ComputerDies,
    ComputerReturns,
    ComputerSettings,
    DispatcherDies,
    DispatcherReturns,
    Event,
    LinksChange,
    SpeedChanges,
)
from edged.lab.topology import Link, Topology

SHORTEST_PERIOD = 1e-3


def parse_events(
    top: Section,
    topology: Topology,
    computers: Mapping[str, ComputerSettings],
    dispatchers: Collection[str],
) -> tuple[Event, ...]:
    events: list[Event] = []
    dead: set[tuple[str, str]] = set()  # Roles and nodes.
    cut: set[Link] = set()
    for section in sorted(top.sections("events"), key=lambda section: section.duration("at")):
        kind = section.choice("kind", ("die", "return", "speed", "bandwidth", "cut", "mend"))
        if kind in ("bandwidth", "cut", "mend"):
            events.append(_link_event(section, kind, topology, cut))
        else:
            events.append(_daemon_event(section, kind, computers, dispatchers, dead))
    return tuple(events)


def _link_event(section: Section, kind: str, topology: Topology, cut: set[Link]) -> Event:
    section.allow("at", "kind", "between", *(["bandwidth"] if kind == "bandwidth" else []))
    at, ends = section.duration("at"), link_ends(section, dict.fromkeys(topology.nodes))
    link, between = topology.link(*ends), f"between {ends[0]} and {ends[1]}"
    if link is None:
        raise section.error(f"there is no link {between}", "between")
    if kind == "bandwidth":
        bandwidth = section.rate("bandwidth", minimum=1000)
        return BandwidthChanges(at, link.source, link.target, bandwidth)
    if (link in cut) == (kind == "cut"):
        state = "already cut" if link in cut else "not cut"
        raise section.error(f"the link {between} is {state} by then")
    cut ^= {link}
    return LinksChange(at, frozenset(cut))


def _daemon_event(
    section: Section,
    kind: str,
    computers: Mapping[str, ComputerSettings],
    dispatchers: Collection[str],
    dead: set[tuple[str, str]],
) -> Event:
    section.allow("at", "kind", "computer", "factor" if kind == "speed" else "dispatcher")
    role = "dispatcher" if "dispatcher" in section else "computer"
    if role == "dispatcher":
        section.refuse("an event is about one daemon; write another for the computer", "computer")
    at = section.duration("at")
    node = section.choice(role, computers if role == "computer" else dispatchers)
    if kind == "return":
        if (role, node) not in dead:
            raise section.error(f"{node} cannot return, since it has not died")
        dead.remove((role, node))
        return ComputerReturns(at, node) if role == "computer" else DispatcherReturns(at, node)
    if (role, node) in dead:
        raise section.error(f"{node} is dead by then")
    if kind == "die":
        dead.add((role, node))
        return ComputerDies(at, node) if role == "computer" else DispatcherDies(at, node)
    if computers[node].config.processor is None:
        raise section.error(f"{node} has no simulated processor to change", "computer")
    return SpeedChanges(at, node, section.number("factor", minimum=1e-6, maximum=1e6))


def parse_background(tables: Section, name: str, topology: Topology) -> Background:
    section = tables.section(name)
    section.allow("source", "target", "rate", "connections", "on", "off", "start", "stop")
    source = section.choice("source", topology.nodes)
    target = section.choice("target", topology.nodes)
    if source == target:
        raise section.error("it must differ from the source", "target")
    if ("on" in section) != ("off" in section):
        raise section.error("bursts need both on and off")
    start = section.duration("start", 0.0)
    return Background(
        name,
        source,
        target,
        rate=section.rate("rate", None, minimum=1000),
        connections=section.integer("connections", 1, minimum=1, maximum=64),
        on=section.duration("on", math.inf, minimum=SHORTEST_PERIOD),
        off=section.duration("off", 0.0, minimum=SHORTEST_PERIOD),
        start=start,
        stop=section.duration("stop", math.inf, minimum=start),
    )
