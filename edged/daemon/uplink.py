"""A computer's or dispatcher's connection to the controller."""

from collections.abc import Callable
from functools import partial

from edged.daemon.base import Daemon, log
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.connect import connector
from edged.net.wire.control import Answerer, ControlChannel, no_questions
from edged.net.wire.link import Link, Observer

PATIENCE = 6.0  # No call waits on this link, so it can afford to be sure.


class Uplink(Observer):
    def __init__(self, daemon: Daemon, address: str, introduction: Callable[[], pb.Frame]) -> None:
        self._daemon = daemon
        self._introduction = introduction
        self._logged_cause = ""
        self.observers: list[Observer] = []  # Further ones, which hear after this one.
        connect = connector(daemon.reactor, address, daemon.tls)
        self.link = Link(daemon.wire, connect, f"controller {address}", self, PATIENCE)
        self.link.persistent = self.link.watchful = True
        self.answer: Answerer = no_questions  # For questions other than operations.
        self.channel = ControlChannel(self.link.send_control, self._answer)  # One a connection.
        self.channel.close("the controller has not been reached yet")

    def introduce(self) -> None:
        self.link.send_control(self._introduction())

    def report_load(self, load: float) -> None:
        report = pb.LoadReport(load=load, in_flight=self._daemon.in_flight)
        self.link.send_control(pb.Frame(load_report=report))

    def link_up(self, welcome: pb.Welcome) -> None:
        if welcome.role != "controller":
            self.link.failed("it is not a controller")
            return
        if "refused us" not in self._logged_cause:
            log.info("connected to {label}", label=self.link.label)
            self._logged_cause = ""
        self.channel = ControlChannel(self.link.send_control, self._answer)
        self.introduce()
        for observer in self.observers:
            observer.link_up(welcome)

    def link_down(self, cause: str) -> None:
        for observer in self.observers:
            observer.link_down(cause)
        self.channel.close(cause)
        if cause != self._logged_cause:
            self._logged_cause = cause
            log.warn("{cause}; will keep trying", cause=cause)

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        self.channel.received(frame)
        for observer in self.observers:
            observer.control_received(kind, frame)
        if frame.membership.confirm:
            self.link.send_control(pb.Frame(confirmed=frame.membership.confirm))

    async def _answer(self, question: pb.Question) -> pb.Answer:
        if not question.HasField("operation"):
            return await self.answer(question)
        report = partial(self.channel.report, question)
        return await self._daemon.operations.answer(question.operation, "the controller", report)
