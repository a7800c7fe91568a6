import psutil

from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import ECHO, DaemonTestCase, wait_until


class SeveralProcesses(DaemonTestCase):
    def follower(self, dispatcher):
        wait_until(lambda: all(dispatcher.status()["processes"] == 2 for _ in range(20)))
        [follower] = psutil.Process(dispatcher.process.pid).children()
        return follower

    def test_they_share_the_port_and_read_as_one_dispatcher(self):
        controller = self.controller()
        self.computer("c", ECHO, "--controller", controller.address)
        dispatcher = self.dispatcher("--controller", controller.address, "--processes", 2)
        follower = self.follower(dispatcher)
        peers = [self.peer(dispatcher) for _ in range(30)]
        for peer in peers:
            wait_until(lambda peer=peer: peer.status()["ready"])
            self.assertEqual(peer.call("echo").code, pb.OK)
        ours = {peer.socket.getsockname() for peer in peers}
        served = [c for c in follower.net_connections() if c.raddr in ours]
        self.assertTrue(0 < len(served) < 30)
        wait_until(lambda: all(peer.status()["calls"]["OK"] == 30 for peer in peers))
        self.assertEqual(len(controller.status()["dispatchers"]), 1)

        rival = self.dispatcher(
            "--processes", 2, "--listen", dispatcher.address, name="r", wait=False
        )
        self.assertEqual(rival.process.wait(60), 1)
        self.assertIn("already in use", rival.log())

        dispatcher.stop()
        self.assertFalse(follower.is_running())
        rows = dispatcher.query("SELECT node, count(DISTINCT call_id) FROM dispatches GROUP BY 1")
        self.assertEqual(rows, [("dispatcher", 30)])

    def test_a_follower_is_replaced_and_does_not_outlive_the_first(self):
        dispatcher = self.dispatcher("--processes", 2)
        first = self.follower(dispatcher)
        codes = [self.peer(dispatcher).call("echo").code for _ in range(30)]
        refused = {"OK": 0, "UNKNOWN_LAMBDA": len(codes)}
        wait_until(lambda: all(dispatcher.status()["calls"] == refused for _ in range(20)))
        first.kill()
        wait_until(lambda: "will be replaced" in dispatcher.log())
        second = self.follower(dispatcher)
        self.assertNotEqual(second.pid, first.pid)
        self.assertEqual([dispatcher.status()["calls"] for _ in range(20)], [refused] * 20)
        dispatcher.kill()

        def ended():
            try:
                return second.status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        wait_until(ended)
