"""The one adapter on the reactor's private names."""

import socket

from twisted.internet.epollreactor import EPollReactor
from twisted.internet.protocol import Factory
from twisted.internet.selectreactor import SelectReactor
from twisted.trial.unittest import SynchronousTestCase

from edged.daemon.poller import quicken
from edged.net.flow.channel import Channel
from edged.net.flow.sender import Loop


class Echo(Channel):
    def dataReceived(self, data):
        self.send(b"%d" % (12 // int(data)))


class FairQueue(SynchronousTestCase):
    def test_every_peer_is_served_and_a_fault_ends_only_its_own_connection(self):
        reactor = EPollReactor()
        self.addCleanup(reactor.disconnectAll)
        loop = Loop(reactor, 2**16)
        self.assertTrue(quicken(reactor, loop))
        factory = Factory.forProtocol(lambda: Echo(loop))
        port = reactor.listenTCP(0, factory, 200, "127.0.0.1").getHost().port
        peers = [
            self.enterContext(socket.create_connection(("127.0.0.1", port))) for _ in range(99)
        ]
        for number, peer in enumerate(peers):
            peer.sendall(b"4" if number else b"0")
        peers.pop().close()
        for _ in range(10):
            reactor.iterate(0.01)
        self.assertEqual({peer.recv(9, socket.MSG_DONTWAIT) for peer in peers[1:]}, {b"3"})
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)
        self.assertEqual((len(loop.corked or ()), len(reactor.getReaders())), (0, 97 + 2))

    def test_another_reactor_is_left_alone(self):
        reactor = SelectReactor()
        self.assertFalse(quicken(reactor, Loop(reactor, 2**16)))
