"""The daemons' own links, servers and fleet, joined by pipes on a fake clock."""

from collections import deque
from random import Random

from twisted.internet.address import IPv4Address
from twisted.internet.protocol import Protocol
from twisted.trial import unittest

from edged.calls import Announcement, Request
from edged.computer.config import Linear, ProcessorConfig, QueueConfig, SimulatedLambda
from edged.computer.core import Computer
from edged.computer.simulated import Processor, SimulatedRunner
from edged.dispatcher.core import Dispatcher
from edged.dispatcher.membership import Membership
from edged.lab.sim.loop import Loop
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Tokens
from edged.net.wire.connection import Wire
from edged.net.wire.framing import FrameReader
from edged.net.wire.link import DEFAULT_PATIENCE
from edged.net.wire.server import Server
from edged.policies import DEFAULT_POLICY, load_policy
from edged.telemetry.recorder import MemoryRecorder

LATENCY = 0.0005
WINDOW = 2**16


class Clock(Loop):
    def advance(self, seconds):
        end = self.now + seconds
        self.run(until=end)
        self.now = end


class Host:
    """While it is `silent`, nothing reaches it or leaves it."""

    def __init__(self, server):
        self.server = server
        self.silent = False
        self.bandwidth = 1e9  # Bytes a second.
        self.ends = []

    def mend(self):
        self.silent = False
        for end in self.ends:
            end.flow()
            end.other.flow()

    def kill(self):
        self.server = None
        for end in self.ends:
            end.abortConnection()


class End:
    """A transport with TCP's flow control."""

    def __init__(self, clock, host, protocol):
        self.clock, self.host, self.protocol = clock, host, protocol
        self.other = self.producer = None
        self.waiting = deque()  # Written and not yet read at the other end; None ends it.
        self.reading = self.connected = True
        self._moving = False

    def getPeer(self):
        return IPv4Address("TCP", "127.0.0.1", 1)

    def registerProducer(self, producer, streaming):
        self.producer = producer

    def unregisterProducer(self):
        self.producer = None

    def write(self, data):
        self.waiting.append(data)
        if self.producer and sum(map(len, filter(None, self.waiting))) >= WINDOW:
            self.producer.pauseProducing()
        self.flow()

    def pauseProducing(self):
        self.reading = False

    def resumeProducing(self):
        self.reading = True
        self.other.flow()

    def loseConnection(self):
        self.write(None)
        self.clock.callLater(0, self._lost)

    def abortConnection(self):
        self.waiting.clear()
        self.loseConnection()

    def flow(self):
        if self.waiting and not self._moving:
            self._moving = True
            size = sum(map(len, filter(None, self.waiting)))
            self.clock.callLater(
                LATENCY + size / self.host.bandwidth, self._arrive, len(self.waiting)
            )

    def _arrive(self, chunks):
        while chunks and self.waiting and self.other.reading and not self.host.silent:
            chunks -= 1
            if (data := self.waiting.popleft()) is None:
                self.other._lost()
            elif self.other.connected:
                self.other.protocol.dataReceived(data)
        self._moving = False
        if not chunks:
            self.flow()
        if self.producer and self.connected and not self.waiting:
            self.producer.resumeProducing()

    def _lost(self):
        if self.connected:
            self.connected = False
            self.protocol.connectionLost(None)


class Stranger(Protocol):
    """Sends whatever bytes a test likes, and keeps the responses."""

    def __init__(self):
        self.responses = []
        self._reader = FrameReader(2**30)

    def dataReceived(self, data):
        frames = [codec.decode(encoded)[0] for encoded in self._reader.feed(data)]
        self.responses += [frame.response for frame in frames if frame.HasField("response")]


class VirtualTestCase(unittest.SynchronousTestCase):
    def setUp(self):
        self.clock = Clock()
        self.hosts = {}
        self.recorder = MemoryRecorder()

    def serve(self, name, handler, role="computer", offers=(), tokens=None):
        server = Server(role, Wire(self.clock, name), tokens or Tokens(), handler, dict)
        server.announce(codec.announcement_message(Announcement(name, name, tuple(offers))))
        self.hosts[name] = Host(server)
        return self.hosts[name]

    def computer(self, name, seconds=0.05, cores=2, output=0):
        """A host that offers the lambda "work"."""
        processor = Processor(ProcessorConfig(cores, 1.0), self.clock)
        settings = SimulatedLambda(cores, Linear(seconds), output=Linear(output))
        computer = Computer(name, self.clock, self.recorder)
        runner = SimulatedRunner("work", settings, processor, Random(0))
        computer.install({"work": runner}, [processor.sample], QueueConfig())
        computer.start()
        return self.serve(name, computer, offers=computer.offers)

    def dispatch(self, policy=DEFAULT_POLICY):
        """A dispatcher that the controller has told of every host so far."""
        self.dispatcher = Dispatcher(
            "dispatcher", self.clock, load_policy(policy, {}), self.recorder, Random(0)
        )
        wire = Wire(self.clock, "dispatcher")
        self.fleet = Membership(
            self.dispatcher.endpoints, wire, lambda _, at: self.connector(at), DEFAULT_PATIENCE, {}
        )
        self.tell(*self.hosts, first_part=True, last_part=True)
        self.clock.advance(0.01)

    def tell(self, *joined, **change):
        news = [self.hosts[name].server.welcome().announcement for name in joined]
        self.fleet.apply(pb.Membership(joined=news, **change))

    def connector(self, name):
        def connect(protocol, failed):
            def arrive():
                if self.hosts[name].server is None:
                    failed("connection refused")
                else:
                    self.plug(protocol, self.hosts[name])

            return self.clock.callLater(LATENCY, arrive)

        return connect

    def plug(self, protocol, host):
        session = host.server.buildProtocol(None)
        near, far = End(self.clock, host, protocol), End(self.clock, host, session)
        near.other, far.other = far, near
        host.ends.append(far)
        session.makeConnection(far)
        protocol.makeConnection(near)
        return protocol

    def call(self, answers, handler=None, size=0, timeout=0.0, name="work"):
        """Appends the response and its delay to `answers`."""
        sent_at = self.clock.now
        (handler or self.dispatcher).handle(
            Request(name, bytes(size), size, timeout=timeout),
            lambda response: answers.append((response, self.clock.now - sent_at)),
        )

    def load(self, rate, seconds, **how):
        """Schedule Poisson arrivals. The list fills as the clock advances."""
        answers, random, due = [], Random(1), 0.0
        while (due := due + random.expovariate(rate)) < seconds:
            self.clock.callLater(due, lambda: self.call(answers, **how))
        return answers

    def assertAllOk(self, answers):
        self.assertEqual({(r.code.name, r.message) for r, _ in answers}, {("OK", "")})
