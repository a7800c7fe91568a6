"""Real daemons: the controller goes away, comes back or loses sight of a computer."""

import signal

from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import wait_until
from tests.support.faults import WORK, FaultTestCase


class ControllerFaults(FaultTestCase):
    def test_calls_go_on_without_it_and_its_empty_return_drops_nobody(self):
        self.deploy({"a": WORK})
        uplink = self.relay(self.hub.address)
        self.computer("hidden", WORK, "--controller", uplink.address)
        traffic = self.traffic(self.front)
        self.wait_for_answers(traffic, "a", "hidden")

        uplink.cut()  # The controller will come back knowing nothing of this one.
        self.hub.kill()
        wait_until(lambda: not self.front.status()["controller"])
        self.computer("newcomer", WORK, "--controller", self.hub.address)
        self.wait_for_answers(traffic, "a", "hidden")

        self.hub.start()
        self.hub.wait_for_computers("a", "newcomer")
        self.front.wait_for_computers("a", "hidden", "newcomer")
        self.wait_for_answers(traffic, "a", "hidden", "newcomer")
        self.assertAllSucceed(traffic)

    def test_a_dispatcher_restarted_meanwhile_serves_from_its_last_table(self):
        self.deploy({"a": WORK, "b": WORK})
        table = self.folder / "dispatcher.db.table"
        wait_until(lambda: table.exists() and table.read_text().count('"address"') == 2)
        self.hub.signal(signal.SIGSTOP)
        self.front.kill()
        self.computers["b"].kill()  # So the table is out of date too.
        self.front.start()
        peer = self.peer(self.front)
        self.assertEqual({peer.call("work").responder for _ in range(10)}, {"a"})
        # Without the controller it cannot know that nobody offers this.
        self.assertEqual(peer.call("other").code, pb.UNAVAILABLE)
        self.hub.signal(signal.SIGCONT)
        wait_until(lambda: peer.call("other").code == pb.UNKNOWN_LAMBDA)
