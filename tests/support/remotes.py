"""For clients' tests: daemons on a fake clock, addresses that are dead, and certificates."""

import socket

import trustme
from twisted.internet.testing import StringTransport

from edged.calls import OK, Announcement, Offer, Response
from edged.net.wire import codec
from edged.net.wire.access import Tokens
from edged.net.wire.connection import Wire
from edged.net.wire.server import Server
from tests.support.logic import ScriptedComputer


class _End(StringTransport):
    def __init__(self, remote, own, other):
        super().__init__()
        self.remote, self.own, self.other = remote, own, other

    def write(self, data):
        self.remote.clock.callLater(self.remote.latency, self._arrive, data)

    def abortConnection(self):
        self.remote.clock.callLater(0, self.remote.cut, self.own, self.other)

    loseConnection = abortConnection

    def _arrive(self, data):
        if self.other.is_open and not self.remote.frozen:
            self.other.dataReceived(data)


class Remote:
    """The wire's real server, with scripted answers, that can be killed and frozen."""

    def __init__(self, clock, name, delay=0.01, estimate=0.01, latency=0.001, token=""):
        self.clock = clock
        self.latency = latency
        self.estimate = estimate
        self.script = ScriptedComputer(clock, name, delay, message=f"from {name}")
        self.server = Server("dispatcher", Wire(clock, name), Tokens(token), self, dict)
        self.alive = True
        self.frozen = False
        self._pairs = set()

    def handle(self, request, reply):
        if request.dry:
            return reply(Response(self.script.code, estimate=self.estimate))
        return self.script.handle(request, reply)

    def opt_out(self, *names):
        offers = tuple(Offer(name, retry=False) for name in names)
        self.server.announce(codec.announcement_message(Announcement("d", "d:1", offers)))

    def connector(self, caller, failed):
        def arrive():
            if caller.link is None:
                return
            if not self.alive:
                failed("cannot connect: refused")
                return
            session = self.server.buildProtocol(None)
            self._pairs.add(frozenset((caller, session)))
            session.makeConnection(_End(self, session, caller))
            caller.makeConnection(_End(self, caller, session))

        self.clock.callLater(self.latency, arrive)
        return self

    def cancel(self):
        """Of an attempt to connect."""

    def cut(self, *ends):
        if frozenset(ends) in self._pairs:
            self._pairs.remove(frozenset(ends))
            for end in ends:
                end.connectionLost()

    def kill(self):
        self.alive = False
        for pair in list(self._pairs):
            self.cut(*pair)

    def revive(self):
        self.alive, self.frozen, self.script.code = True, False, OK


def dead_address(test):
    """A port of the test's own that refuses connections."""
    holder = socket.socket()
    test.addCleanup(holder.close)
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"


def certificates(folder, name):
    """The files of a new CA, and of a certificate and key for 127.0.0.1 that it has signed."""
    authority, ca, pair = trustme.CA(), folder / f"{name}-ca.pem", folder / f"{name}.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pair)
    return str(ca), str(pair)
