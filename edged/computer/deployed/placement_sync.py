"""Reports what is warm on a computer, and passes the controller's orders to its manager."""

from edged.computer.instances.manager import InstanceManager
from edged.daemon import placement_frames
from edged.daemon.placement_sync import ControllerObserver, WarmthSubscribers
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.server import Server
from edged.placement.loading import DEFAULT_SCHEME, load_scheme
from edged.placement.scheme import Scheme
from edged.placement.updates import Warmth


class ComputerSync(ControllerObserver):
    def __init__(self, server: Server) -> None:
        super().__init__()
        self._manager: InstanceManager | None = None
        self._scheme = load_scheme(DEFAULT_SCHEME)
        self._subscribers = WarmthSubscribers(server, self._current)

    def attach(self, manager: InstanceManager) -> None:
        self._manager = manager
        manager.use(self._scheme)
        manager.on_change = self._changed
        self._changed(manager.warmth())

    def detach(self) -> None:
        """The computer is stopping, so what it holds must be placed elsewhere."""
        if self._manager is not None:
            self._manager.on_change = lambda warmth: None
            self._changed(Warmth(self._manager.name, 0, frozenset(), ()))
            self._manager = None

    def link_up(self, welcome: pb.Welcome) -> None:
        super().link_up(welcome)
        for warmth in self._current():
            self._send(placement_frames.warmth_frame(warmth))

    def link_down(self, cause: str) -> None:
        if self._manager is not None:
            self._manager.forget_orders()

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        if kind == "orders" and self._manager is not None:
            self._manager.obey(placement_frames.read_orders(frame.orders))

    def _use(self, scheme: Scheme) -> None:
        self._scheme = scheme
        if self._manager is not None:
            self._manager.use(scheme)

    def _current(self) -> list[Warmth]:
        return [self._manager.warmth()] if self._manager else []

    def _changed(self, warmth: Warmth) -> None:
        self._subscribers.tell(warmth)
        self._send(placement_frames.warmth_frame(warmth))
