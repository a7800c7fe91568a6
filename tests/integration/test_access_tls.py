"""Real daemons: TLS and mutual TLS on every link."""

import os
import ssl
from contextlib import closing

import trustme

from edged.dispatcher.options import Options
from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import ECHO, DaemonTestCase, Peer, free_address, wait_until


class TlsPeer(Peer):
    def __init__(self, address, context):
        super().__init__(address)
        self._stream.close()
        self.socket = context.wrap_socket(self.socket, server_hostname="127.0.0.1")
        self._stream = self.socket.makefile("rb")


class TlsTestCase(DaemonTestCase):
    def setUp(self):
        super().setUp()
        self.authority = trustme.CA()
        self.authority.cert_pem.write_to_path(self.folder / "ca.pem")

    def identity(self, name, host="127.0.0.1", issuer=None):
        """Flags for a certificate that comes through an intermediate authority."""
        issued = (issuer or self.authority).create_child_ca().issue_cert(host)
        issued.private_key_and_cert_chain_pem.write_to_path(self.folder / f"{name}.pem")
        return "--tls-ca", "ca.pem", "--tls-cert", f"{name}.pem"

    def secure_peer(self, address, issuer=None):
        context = ssl.create_default_context()
        context.set_alpn_protocols(["h2", "http/1.1"])  # As curl and browsers do.
        self.authority.configure_trust(context)
        if issuer is not None:
            issuer.issue_cert("client.example").configure_cert(context)
        return self.enterContext(closing(TlsPeer(address, context)))

    def assertTurnedAway(self, connect):
        try:
            peer = connect()
            peer.request("echo")
            answer = peer._stream.read(1)
        except OSError:
            answer = b""
        self.assertIn(answer, (b"", b"\x15"))  # Nothing, or a TLS alert.


class Verification(TlsTestCase):
    def test_a_dispatcher_uses_only_the_computer_that_proves_who_it_is(self):
        computers = {
            "honest": self.identity("honest"),
            "misnamed": self.identity("misnamed", host="127.0.0.2"),
            "forged": self.identity("forged", issuer=trustme.CA()),
            "plain": (),
        }
        started = [self.computer(name, ECHO, *tls, wait=False) for name, tls in computers.items()]
        flags = [word for c in started for word in ("--computer", c.wait_started().address)]
        front = self.dispatcher(*flags, "--tls-ca", "ca.pem")
        for computer in started[1:]:
            wait_until(lambda c=computer: f"{c.address}: TLS failed" in front.log(), computer.name)
        front.wait_for_computers("honest")
        self.assertEqual(self.peer(front).call("echo").responder, "honest")
        self.assertEqual(self.secure_peer(started[0].address).call("echo").code, pb.OK)
        self.assertTurnedAway(lambda: self.peer(started[0]))

    def test_tls_connections_are_fewer_by_default(self):
        def limit(*flags):
            options = Options()
            options.parseOptions(flags)
            return options["max-connections"]

        # Each was measured to take up to 132 kB, and HTTP may add half as many again.
        self.assertLess(1.5 * 132e3 * limit("--tls-cert", "any.pem"), 220e6)
        self.assertGreater(limit(), 10_000)
        self.assertEqual(limit("--tls-cert", "any.pem", "--max-connections", "5000"), 5000)


class Mutual(TlsTestCase):
    def test_every_link_carries_long_payloads_and_turns_strangers_away(self):
        tls = (*self.identity("node"), "--tls-mutual")
        site = free_address()
        hub = self.controller(*tls, wait=False)
        joining = ("--controller", hub.address)
        computer = self.computer("a", ECHO, *joining, *tls, wait=False)
        front = self.dispatcher(*joining, *tls, "--http", site, wait=False)
        stranger = self.computer("b", ECHO, *joining, "--tls-ca", "ca.pem", wait=False)
        for daemon in (hub, computer, front, stranger):
            daemon.wait_started()
        slow, quick = (self.secure_peer(front.address, self.authority) for _ in range(2))
        wait_until(lambda: quick.call("echo").code == pb.OK)
        wait_until(lambda: "TLS failed" in stranger.log())
        self.assertEqual([c["name"] for c in quick.status()["computers"]], ["a"])

        payload = os.urandom(16 * 2**20 - 100)  # Far more than the sockets hold.
        done = quick.status()["calls"]["OK"]
        slow.request("echo", payload)
        wait_until(lambda: quick.status()["calls"]["OK"] > done)
        self.assertTrue(quick.call("echo", payload[:200_000]).output == payload[:200_000])
        self.assertTrue(slow.receive().response.output == payload)
        self.assertEqual(slow.call("echo", b"still here").output, b"still here")

        web = self.secure_peer(site, self.authority)
        web.socket.sendall(b"POST /function/echo HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n")
        self.assertIn(b" 200 ", web._stream.readline())
        for address in (hub.address, computer.address, front.address, site):
            for issuer in (None, trustme.CA()):
                self.assertTurnedAway(lambda a=address, i=issuer: self.secure_peer(a, i))

        done = quick.status()["calls"]["OK"]
        slow.request("echo", payload)  # A daemon that is stopping still sends what it owes.
        wait_until(lambda: quick.status()["calls"]["OK"] > done)
        front.process.terminate()
        self.assertTrue(slow.receive().response.output == payload)
        front.process.wait(30)
