"""The parts of exchanging placement updates that more than one kind of daemon needs."""

from collections.abc import Callable, Iterable

from twisted.logger import Logger

from edged.daemon import placement_frames
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.link import Link, Observer
from edged.net.wire.server import Server
from edged.net.wire.session import Session
from edged.placement.loading import DEFAULT_SCHEME, load_scheme
from edged.placement.scheme import Scheme
from edged.placement.updates import Warmth

WATCH = pb.Frame(watch=pb.Empty())

log = Logger()


class WarmthSubscribers:
    """The peers that have asked to hear what is warm."""

    def __init__(self, server: Server, current: Callable[[], Iterable[Warmth]]) -> None:
        self._sessions: dict[Session, None] = {}
        self._current = current
        server.controls["watch"] = self._watch
        server.on_close.append(lambda session: self._sessions.pop(session, None))

    def tell(self, warmth: Warmth) -> None:
        if self._sessions:
            frame = codec.control_frame(placement_frames.warmth_frame(warmth))
            for session in list(self._sessions):
                session.send(frame)

    def _watch(self, session: Session, frame: pb.Frame) -> None:
        if session not in self._sessions:
            self._sessions[session] = None
            for warmth in self._current():
                session.send_control(placement_frames.warmth_frame(warmth))


class ControllerObserver(Observer):
    """Observes the link to the controller, and follows the scheme that it names."""

    def __init__(self) -> None:
        self.link: Link | None = None
        self._scheme_name = DEFAULT_SCHEME
        self._supported = False  # A released controller would hang up on our frames.

    def link_up(self, welcome: pb.Welcome) -> None:
        self._supported = bool(welcome.placement)
        if self._supported and welcome.placement != self._scheme_name:
            try:
                self._use(load_scheme(welcome.placement))
                self._scheme_name = welcome.placement
            except EdgedError as error:
                log.error("{error}; keeping {name}", error=str(error), name=self._scheme_name)

    def _use(self, scheme: Scheme) -> None:
        raise NotImplementedError

    def _send(self, frame: pb.Frame) -> None:
        if self.link is not None and self._supported:
            self.link.send_control(frame)
