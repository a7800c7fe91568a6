"""Tells a dispatcher's router what is warm where, and reports its demand to the controller."""

from collections.abc import Callable

from edged.daemon import placement_frames
from edged.daemon.placement_sync import WATCH, ControllerObserver
from edged.net.wire import edged_pb2 as pb
from edged.placement.router import Router
from edged.placement.scheme import Scheme
from edged.placement.updates import Report


class DispatcherSync(ControllerObserver):
    def __init__(self, name: str, router: Router, is_unlinked: Callable[[str], bool]) -> None:
        """`is_unlinked` is true of a known computer from which nothing can be heard directly."""
        super().__init__()
        self._name = name
        self._router = router
        self._is_unlinked = is_unlinked
        self._watches = False
        router.on_report = self._report

    def heard(self, computer: str, frame: pb.Frame) -> None:
        self._router.heard(placement_frames.read_warmth(frame.warmth, computer))

    def watch_controller(self) -> None:
        """For a fleet too large to keep a link to each computer."""
        if self._supported and not self._watches:
            self._watches = True
            self._send(WATCH)

    def link_up(self, welcome: pb.Welcome) -> None:
        super().link_up(welcome)
        self._watches = False
        self._router.distances.retell()

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        if kind == "warmth" and self._is_unlinked(frame.warmth.computer):
            self.heard(frame.warmth.computer, frame)

    def _use(self, scheme: Scheme) -> None:
        self._router.scheme = scheme

    def _report(self, report: Report) -> None:
        for frame in placement_frames.report_frames(self._name, report):
            self._send(frame)
