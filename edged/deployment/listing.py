"""Deployed lambdas as JSON, for `edged list --json` and the operation `lambdas.list`."""

from typing import Any

from edged.net.wire import edged_pb2 as pb


def as_json(listed: pb.Answer) -> dict[str, Any]:
    sizes = listed.data_sizes
    return {"lambdas": [_fields(each, sizes.get(each.name, 0)) for each in listed.lambdas]}


def _fields(deployed: pb.Deployed, data: int) -> dict[str, Any]:
    return {
        "name": deployed.name,
        "version": deployed.version,
        "since": deployed.revision / 1000 or None,
        "earlier": list(reversed(deployed.earlier)),
        "computers": list(deployed.served_on),
        "warm": list(deployed.warm_on),
        "troubles": dict(deployed.troubles),
        "needs": list(deployed.needs),
        "footprint": deployed.footprint or None,
        "start_up": deployed.start_up,
        "data": data,
        "restarts": dict(deployed.restarts),
        "last_restarts": dict(deployed.last_restarts),
    }
