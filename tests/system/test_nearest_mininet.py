"""On Mininet, a client with a link to each of two dispatchers follows whichever is better."""

import subprocess
import sys

from tests.support.daemons import TWISTD, DaemonTestCase, clean_environment, wait_until
from tests.support.realtime import require_mininet

CLIENT = """
import os, time
from edged.client import BlockingClient
with BlockingClient("10.1.0.1:6475", choose="nearest") as client:
    for _ in range(10_000):
        assert client.call("echo", b"hi").output == b"hi"
        if os.path.exists("stop"):
            break
        time.sleep(0.05)
"""


class Nearest(DaemonTestCase):
    timeout = 300

    def start(self, host, *command):
        log = self.enterContext((self.folder / f"{host.name}.log").open("a"))
        how = {"cwd": self.folder, "env": clean_environment(), "stdout": log, "stderr": log}
        process = subprocess.Popen(["mnexec", "-a", str(host.pid), *command], **how)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def calls_through(self, host):
        """Of its dispatcher, so far."""
        metrics = host.cmd("curl -s --noproxy '*' 127.0.0.1:8080/metrics")
        lines = (line for line in metrics.splitlines() if line.startswith("edged_calls_total"))
        return sum(float(line.split()[-1]) for line in lines)

    def wait_for_traffic(self, host):
        before = self.calls_through(host)
        wait_until(lambda: self.calls_through(host) > before + 10, f"calls through {host.name}")

    def test_it_moves_when_a_link_slows_down_or_is_cut_and_loses_no_call(self):
        require_mininet()
        from mininet.net import Mininet

        net = Mininet(controller=None)
        self.addCleanup(net.stop)
        phone, one, two = (net.addHost(name, ip=None) for name in ("phone", "one", "two"))
        for number, (near, far) in enumerate([(one, phone), (two, phone), (one, two)], 1):
            link = net.addLink(near, far)
            link.intf1.setIP(f"10.{number}.0.1/24")
            link.intf2.setIP(f"10.{number}.0.2/24")
        for host in (phone, one, two):
            host.cmd("ip link set lo up")
        daemon = [*TWISTD, "-n"]
        flags, joining = ["--insecure", "--no-db"], "--controller=10.3.0.1:6470"
        self.start(one, *daemon, "edged-controller", *flags, "--listen=10.3.0.1:6470")
        self.start(one, *daemon, "edged-computer", *flags, joining, "--listen=10.3.0.1:6480")
        for number, host in enumerate((one, two), 1):
            ports = f"--listen=10.{number}.0.1:6475", "--http=127.0.0.1:8080"
            self.start(host, *daemon, "edged-dispatcher", *flags, joining, *ports)
        ready = "curl -s --noproxy '*' 127.0.0.1:8080/readyz"
        wait_until(lambda: all(host.cmd(ready).startswith("ok") for host in (one, two)))
        client = self.start(phone, sys.executable, "-c", CLIENT)
        wait_until(lambda: self.calls_through(one) + self.calls_through(two))

        slow = "tc qdisc replace dev {} root tbf rate 8kbit burst 200 limit 20000"
        phone.cmd(slow.format("phone-eth0"))
        self.wait_for_traffic(two)
        phone.cmd("tc qdisc del dev phone-eth0 root; ip link set phone-eth1 down")
        self.wait_for_traffic(one)
        (self.folder / "stop").touch()
        self.assertEqual(client.wait(), 0, (self.folder / "phone.log").read_text())
