"""Parses a workload's `mobility`."""

import hashlib
import math
from collections.abc import Callable

import numpy as np

from edged.errors import EdgedError
from edged.files import units
from edged.files.settings import Section, within
from edged.lab.mobility import positions
from edged.lab.mobility.paths import Mobility, RandomWaypoint, Track
from edged.lab.mobility.plane import Array, Plane
from edged.lab.mobility.positions import Positions
from edged.lab.topology import Topology

MAX_CROSSINGS = 20_000_000  # Of the distance between neighbouring sites, by all clients together.

_HANDOVER_KEYS = ("margin", "interruption", "in_flight")
_NEAR = 50_000.0  # Metres. A trace that never comes so near to a site is of another place.


def parse_mobility(workload: Section, topology: Topology, start: float, most: int) -> Mobility:
    """`start` is the workload's, and it may have `most` clients."""
    workload.refuse("its clients are wherever mobility takes them", "nodes", "roam", "sessions")
    section, plane = workload.section("mobility"), Plane(topology.places)
    if not plane.sites:
        raise section.error(
            'it needs sites: a topology of kind "sites", or a graph with coordinates'
        )
    digest, note = hashlib.sha256(plane.points.round(3).tobytes()), ""
    movement: dict[str, Track] | RandomWaypoint
    if "model" in section:
        movement = _random_waypoint(section, plane)
        count = workload.integer("clients", 1, minimum=0, maximum=most)
        periods = {str(number): (start, math.inf) for number in range(1, count + 1)}
    else:
        section.allow(*positions.KEYS, *_HANDOVER_KEYS, "model")
        if "file" not in section:
            raise section.error('give a file of positions, or model = "random-waypoint"')
        workload.refuse("there is a client for each id of the file", "clients")
        found = positions.read_positions(section, plane.in_degrees)
        if len(found.names) > most:
            raise section.error(f"it has {len(found.names):,} ids; the limit is {most:,}", "file")
        movement = _tracks(found, _on_plane(found, plane), start)
        periods = {name: _period(found, track) for name, track in movement.items()}
        for values in found.owners, found.times, found.points:
            digest.update(values.tobytes())
        digest.update(repr((found.names, found.begin)).encode())
        note = _note(found, periods)
    known = set(topology.nodes)
    return Mobility(
        plane=plane,
        nodes=tuple(n if (n := f"client-{site}-1") in known else site for site in plane.sites),
        periods=periods,
        movement=movement,
        margin=section.get("margin", units.metres, 0.0),
        interruption=section.duration("interruption", 0.0, maximum=3600),
        resend=section.choice("in_flight", ("drain", "resend"), "drain") == "resend",
        digest=digest.hexdigest(),
        note=note,
    )


def check_length(section: Section, mobility: Mobility, duration: float) -> None:
    if isinstance(model := mobility.movement, RandomWaypoint):
        metres = len(mobility.periods) * duration * model.speed[1]
        if metres / mobility.plane.spacing > MAX_CROSSINGS:
            message = f"its clients would go up to {metres / 1e3:,.0f} km, too far for one run"
            raise section.error(message, "mobility")


def _random_waypoint(section: Section, plane: Plane) -> RandomWaypoint:
    section.allow("model", "speed", "pause", *_HANDOVER_KEYS)
    section.choice("model", ["random-waypoint"])
    if plane.extent < 1:
        raise section.error("the sites are all in one place, so there is nowhere to go", "model")
    speed = _range(section, "speed", lambda value: within(units.speed(value), 1e-3, 1e4))
    pause = _range(section, "pause", units.duration) if "pause" in section else (0.0, 0.0)
    return RandomWaypoint(speed, pause)


def _range(section: Section, key: str, convert: Callable[[object], float]) -> tuple[float, float]:
    if not isinstance(section.table.get(key), dict):
        return section.get(key, convert), section.get(key, convert)
    span = section.section(key).allow("min", "max")
    low, high = span.get("min", convert), span.get("max", convert)
    if high < low:
        raise span.error("it is below min", "max")
    return low, high


def _on_plane(found: Positions, plane: Plane) -> Array:
    if found.in_degrees != plane.in_degrees:
        ours, theirs = ("degrees", "metres") if found.in_degrees else ("metres", "degrees")
        hint = "" if found.in_degrees else " (SUMO writes degrees with --fcd-output.geo)"
        raise EdgedError(
            f"{found.file} is in {ours}, and the sites are in {theirs}; give both in the same{hint}"
        )

    def gap(points: Array) -> float:
        some = points[:: 1 + len(points) // 10_000]
        return float(np.median(plane.tree.query(plane.project(some))[0]))

    if (away := gap(found.points)) > max(_NEAR, plane.extent):
        swapped = gap(found.points[:, ::-1]) < max(_NEAR, plane.extent)
        pair = "latitude and longitude" if found.in_degrees else "x and y"
        cause = f"are {pair} swapped in one of the files?" if swapped else "is it of another place?"
        raise EdgedError(f"{found.file} lies {away / 1e3:,.0f} km from the nearest site; {cause}")
    return plane.project(found.points)


def _tracks(found: Positions, points: Array, start: float) -> dict[str, Track]:
    order = np.lexsort((found.times, found.owners))
    begin = found.times.min() if found.begin is None else found.begin
    times, points = (found.times[order] - begin).round(6) + start, points[order]
    same_owner = np.diff(found.owners[order]) == 0
    torn = same_owner & (np.diff(times) == 0) & (np.abs(np.diff(points, axis=0)) > 1e-6).any(axis=1)
    if torn.any():
        first, second = order[torn.argmax() :][:2]
        fix = "at the same time" if found.timed else "and no column has times; set columns.time"
        name = found.names[found.owners[first]][:40]
        raise found.error(second, f"{name!r} is elsewhere on line {found.lines[first]}, {fix}")
    cuts = np.flatnonzero(~same_owner) + 1
    tracks = map(Track, np.split(times, cuts), np.split(points, cuts))
    return dict(sorted(zip(found.names, tracks, strict=True), key=lambda item: item[0]))


def _period(found: Positions, track: Track) -> tuple[float, float]:
    """A client with one position stays there, unless SUMO saw it leave."""
    first, last = float(track.times[0]), float(track.times[-1])
    return first, math.inf if first == last and found.begin is None else last


def _note(found: Positions, periods: dict[str, tuple[float, float]]) -> str:
    staying = sum(last == math.inf for _, last in periods.values())
    parts = [f"{found.file.name}: {len(periods):,} clients"]
    if staying < len(periods):
        parts[0] += f" over {np.ptp(found.times):g} s"
    if staying:
        parts.append(f"{staying:,} with one position, where they stay")
    return "; ".join(parts + found.notes)
