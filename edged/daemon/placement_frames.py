"""Converts placement updates to frames and back, replacing figures that are out of range."""

import math
from collections.abc import Iterator, Sequence

from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.placement.settings import LONGEST_START_UP, MAX_LABELS
from edged.placement.updates import PINNED, USUAL_START_UP, Held, Order, Report, Use, Warmth

_IN_A_FRAME = 128  # Orders or uses, so that a frame fits anyone's limit.
_LONGEST = 1e9


def warmth_frame(warmth: Warmth) -> pb.Frame:
    message = pb.Warmth(
        computer=warmth.computer, memory=warmth.memory, labels=sorted(warmth.labels)
    )
    for held in warmth.held[: codec.MAX_OFFERS]:
        order = held.order and held.order._replace(name="")._asdict()
        message.held.add(**held._asdict() | {"order": order})
    return pb.Frame(warmth=message)


def read_warmth(message: pb.Warmth, computer: str) -> Warmth:
    if len(message.held) > codec.MAX_OFFERS or len(message.labels) > MAX_LABELS:
        raise codec.Malformed("malformed frame: it lists too many lambdas or labels")
    held = tuple(
        Held(
            each.name[: codec.MAX_NAME],
            each.footprint or 1,
            each.start_up if 1e-6 < each.start_up <= LONGEST_START_UP else USUAL_START_UP,
            _worth(each.worth),
            each.ready,
            each.busy,
            _read_order(each.order, each.name) if each.HasField("order") else None,
        )
        for each in message.held
    )
    return Warmth(computer, message.memory, frozenset(message.labels), held)


def order_frames(orders: Sequence[Order]) -> Iterator[pb.Frame]:
    for first in range(0, len(orders), _IN_A_FRAME):
        part = [order._asdict() for order in orders[first : first + _IN_A_FRAME]]
        yield pb.Frame(orders=pb.Orders(orders=part))


def read_orders(message: pb.Orders) -> list[Order]:
    return [_read_order(order, order.name) for order in message.orders]


def report_frames(dispatcher: str, report: Report) -> Iterator[pb.Frame]:
    uses, distances = report.uses, list(report.distances.items())
    for first in range(0, max(len(uses), len(distances)), _IN_A_FRAME):
        part = slice(first, first + _IN_A_FRAME)
        message = pb.Report(dispatcher=dispatcher, distances=dict(distances[part]))
        for use in uses[part]:
            message.uses.add(**use._asdict())
        yield pb.Frame(report=message)


def read_report(message: pb.Report) -> Report:
    uses = [
        Use(use.name, use.calls, min(_amount(use.ago), 10.0), _amount(use.load))
        for use in message.uses
        if use.calls
    ]
    return Report(uses, {name: _amount(trip) for name, trip in message.distances.items()})


def _read_order(message: pb.Order, name: str) -> Order:
    return Order(name, _worth(message.worth), message.hold, _amount(message.stay))


def _worth(worth: float) -> float:
    return worth if math.isfinite(worth) or worth == PINNED else 0.0


def _amount(value: float) -> float:
    return min(value, _LONGEST) if value > 0.0 else 0.0
