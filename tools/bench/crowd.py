"""Plays a large fleet to a controller: ADDRESS COMPUTERS LAMBDAS.

Each machine is a real control connection. Every computer offers every lambda, and the dispatchers
report calls of all of them, but no call is made.
"""

import json
import random
import sys
from typing import Any

from twisted.internet import reactor
from twisted.internet.task import LoopingCall

from edged.calls.traffic import Traffic
from edged.daemon.process import raise_file_limit
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.connect import connector
from edged.net.wire.connection import Wire
from edged.net.wire.control import ControlChannel
from edged.net.wire.link import Link, Observer
from edged.net.wire.operations import Json
from edged.net.wire.tls import Tls
from edged.system.clock import SteadyClock

_DISPATCHERS, _RATE = 4, 500  # Calls a second at each.
_PATIENCE = 60.0


class _Member(Observer):
    def __init__(
        self, controller: str, name: str, computers: list[str], lambdas: list[str]
    ) -> None:
        self._name, self._computers, self._lambdas = name, computers, lambdas
        self._load = random.betavariate(2, 3)
        wire = Wire(SteadyClock(reactor), name, "")
        self._link = Link(wire, connector(reactor, controller, Tls()), name, self, _PATIENCE)
        self._link.persistent = True
        self._channel = ControlChannel(self._link.send_control, self._answer)
        self._link.connect()

    def link_up(self, welcome: pb.Welcome) -> None:
        place = {"name": self._name, "address": "127.0.0.1:1"}
        frame = pb.Frame(subscribe=place)
        if self._name in self._computers:
            offers = [pb.Offer(name=name, cores=4, workers=4) for name in self._lambdas]
            frame = pb.Frame(announcement=pb.Announcement(offers=offers, **place))  # type: ignore[arg-type]
        self._link.send_control(frame)

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        self._channel.received(frame)

    def report_load(self) -> None:
        load = min(1.0, self._load * random.uniform(0.8, 1.2))
        self._link.send_control(pb.Frame(load_report=pb.LoadReport(load=load)))

    async def _answer(self, question: pb.Question) -> pb.Answer:
        result: Json = {"recorded": True, "calls": [], "rows": []}
        if question.operation.name == "traffic.take":
            result = {"seconds": 1.0, "tallies": self._traffic().tallies()}
        elif question.operation.name == "daemon.show" and self._name in self._computers:
            warm = dict.fromkeys(random.Random(self._name).choices(self._lambdas, k=20), 80 * 10**6)
            result = {"memory": 4 * 10**9, "used": sum(warm.values()), "warm": warm}
        return pb.Answer(data=json.dumps(result).encode())

    def _traffic(self) -> Traffic:
        traffic, popularity = Traffic(), [1 / n for n in range(1, len(self._lambdas) + 1)]
        for name in random.choices(self._lambdas, popularity, k=_RATE):
            delay = random.lognormvariate(-4, 0.7)
            traffic.succeeded(name, random.choice(self._computers), delay, 0.0, 0.023)
        return traffic


def main(controller: str, computer_count: str, lambda_count: str) -> None:
    loop: Any = reactor
    raise_file_limit(4 * int(computer_count) + 100)
    computers = [f"edge-{number}" for number in range(int(computer_count))]
    lambdas = [f"lambda-{number}" for number in range(int(lambda_count))]

    def join(name: str) -> None:
        LoopingCall(_Member(controller, name, computers, lambdas).report_load).start(1, now=False)

    for number, name in enumerate([*(f"site-{n}" for n in range(_DISPATCHERS)), *computers]):
        loop.callLater(0.02 * number, join, name)
    loop.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
