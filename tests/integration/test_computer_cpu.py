import math
import os
import subprocess
import sys
from unittest import mock

import psutil
from twisted.trial.unittest import SynchronousTestCase

from edged.system import cpu
from edged.system.memory import usable_memory
from tests.support.lambdas import scratch_folder

BURNER = "import time\nwhile time.process_time() < 0.3: pass\nprint(flush=True)\ninput()"


class Cores(SynchronousTestCase):
    def quota(self, groups, root, filesystem, files, read=cpu.cgroup_quota):
        folder = scratch_folder(self)
        (folder / "cgroup").write_text(groups)
        (folder / "mountinfo").write_text(
            f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {folder} rw - {filesystem} none rw\n"
        )
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        return read(folder)

    def test_version_2_takes_the_tightest_ancestor(self):
        files = {"a/cpu.max": "50000 100000\n", "a/b/cpu.max": "max 100000\n"}
        self.assertEqual(self.quota("0::/a/b\n", "/", "cgroup2", files), 0.5)
        self.assertEqual(self.quota("0::/c\n", "/", "cgroup2", files), math.inf)

    def test_version_1_inside_a_container(self):
        groups = "4:cpu,cpuacct:/docker/x\n3:cpuset:/other\n"
        for quota, cores in ("150000\n", 1.5), ("-1\n", math.inf):
            files = {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": "100000\n"}
            self.assertEqual(self.quota(groups, "/docker/x", "cgroup", files), cores)

    def test_memory_is_limited_by_the_tightest_cgroup(self):
        files = {"a/memory.max": "5000\n", "a/b/memory.max": "max\n", "c/memory.high": "70\n"}
        files["memory.limit_in_bytes"] = "9000\n"
        for groups, filesystem, limit in [
            ("0::/a/b\n", "cgroup2", 5000),
            ("0::/c\n", "cgroup2", 70),
            ("4:memory:/\n", "cgroup", 9000),
            ("4:cpu:/\n", "cgroup", psutil.virtual_memory().total),
        ]:
            self.assertEqual(self.quota(groups, "/", filesystem, files, usable_memory), limit)

    def test_the_least_limit_holds(self):
        for limit, affinity, quota, cores in (None, 3, 8, 3), (2, 3, 8, 2), (2, 3, 0.5, 0.5):
            with (
                mock.patch.object(os, "sched_getaffinity", return_value=range(affinity)),
                mock.patch.object(cpu, "cgroup_quota", return_value=quota),
            ):
                self.assertEqual(cpu.usable_cores(limit), cores)


class Meter(SynchronousTestCase):
    def test_a_worker_counts_once_alive_or_ended(self):
        clock = self.enterContext(mock.patch.object(cpu, "time"))
        clock.monotonic.side_effect = [0, 4, 8, 8.001]
        meter = cpu.CpuMeter(0.25)  # So that four seconds hold one of CPU time.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", BURNER], **pipes) as worker:
            worker.stdout.readline()
            self.assertApproximates(meter.sample(), 0.4, 0.15)
            worker.communicate(b"\n")
        self.assertLess(meter.sample(), 0.2)
        subprocess.run([sys.executable, "-c", BURNER], input=b"\n", capture_output=True, check=True)
        self.assertEqual(meter.sample(), 1.0)
