"""Parses a scenario's timed events and background traffic."""

import math
from collections.abc import Mapping

from edged.files.settings import Section
from edged.lab.generators import link_ends
from edged.lab.model import (
    Background,
    BandwidthChanges,
    ComputerDies,
    ComputerReturns,
    ComputerSettings,
    Event,
    SpeedChanges,
)
from edged.lab.topology import Topology

SHORTEST_PERIOD = 1e-3


def parse_events(
    top: Section, topology: Topology, computers: Mapping[str, ComputerSettings]
) -> tuple[Event, ...]:
    events: list[Event] = []
    dead: set[str] = set()
    for section in sorted(top.sections("events"), key=lambda section: section.duration("at")):
        event = _event(section, topology, computers)
        if isinstance(event, ComputerReturns):
            if event.computer not in dead:
                raise section.error(f"{event.computer} cannot return, since it has not died")
            dead.remove(event.computer)
        elif not isinstance(event, BandwidthChanges) and event.computer in dead:
            raise section.error(f"{event.computer} is dead by then")
        elif isinstance(event, ComputerDies):
            dead.add(event.computer)
        events.append(event)
    return tuple(events)


def _event(
    section: Section, topology: Topology, computers: Mapping[str, ComputerSettings]
) -> Event:
    at = section.duration("at")
    kind = section.choice("kind", ("die", "return", "speed", "bandwidth"))
    if kind == "bandwidth":
        section.allow("at", "kind", "between", "bandwidth")
        ends = link_ends(section, dict.fromkeys(topology.nodes))
        link = topology.link(*ends)
        if link is None:
            raise section.error(f"there is no link between {ends[0]} and {ends[1]}", "between")
        bandwidth = section.rate("bandwidth", minimum=1000)
        return BandwidthChanges(at, link.source, link.target, bandwidth)
    section.allow("at", "kind", "computer", *(["factor"] if kind == "speed" else []))
    computer = section.choice("computer", computers)
    if kind != "speed":
        return ComputerDies(at, computer) if kind == "die" else ComputerReturns(at, computer)
    if computers[computer].config.processor is None:
        raise section.error(f"{computer} has no simulated processor to change", "computer")
    return SpeedChanges(at, computer, section.number("factor", minimum=1e-6, maximum=1e6))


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
