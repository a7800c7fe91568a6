"""A test case with a hub on loopback."""

import sqlite3
import ssl
from contextlib import closing

from edged.errors import EdgedError
from tests.support.daemons import OWN_TRACEBACK, DaemonTestCase, Peer, free_address
from tools.hub_fleet import HubFleet


class TlsPeer(Peer):
    """A bare connection that shows a machine's certificate, or none."""

    def __init__(self, address, box=None, token=""):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if box:
            context.load_cert_chain(box.tls["tls_cert"])
        super().__init__(address, token, context.wrap_socket)


class HubTestCase(DaemonTestCase):
    timeout = 300

    def setUp(self):
        super().setUp()
        self.fleet = HubFleet(self.folder, free_address)
        self.hub, self.at = self.fleet.hub, self.fleet.at
        self.addCleanup(self.check_logs)
        self.addCleanup(self.fleet.close)

    def check_logs(self):
        for box in self.fleet.boxes:
            self.assertNotRegex(box.log(), OWN_TRACEBACK)

    def refused(self, box, *words, **how):
        return str(self.assertRaises(EdgedError, box.edged, *words, **how))

    def tls_peer(self, *arguments, **how):
        peer = TlsPeer(*arguments, **how)
        self.addCleanup(peer.close)
        return peer

    def events(self):
        with closing(sqlite3.connect(self.hub.state / "controller.db")) as db:
            return [" ".join(row) for row in db.execute("SELECT event, detail FROM events")]
