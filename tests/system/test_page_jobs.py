"""The page's view of jobs and schedules, in Chromium."""

from tests.support.daemons import free_address
from tests.support.page import Visitor
from tests.support.up import UpTestCase

_TABLE = """
[lambdas.f]
kind = "python"
callable = "app:f"
schedule = "@yearly"
"""
_CODE = "import asyncio\nasync def f(data):\n    await asyncio.sleep(600)\n"


class Jobs(UpTestCase):
    def test_a_job_is_cancelled_and_retried(self):
        self.at["ui"] = free_address()
        self.up()
        self.deploy({"edged.toml": _TABLE, "app.py": _CODE})
        job = self.edged("call", "--async", "f", "/dev/null").strip()
        person = Visitor(self, self.edged("ui", "--print").strip())
        person.open("jobs")
        person.sees("1 running")
        person.sees("@yearly UTC")
        person.check_access()
        person.act("Cancel", "Cancel the job", "The job is cancelled.")
        person.open(f"jobs/{job}")
        person.sees(f"Job {job}")
        person.act("Retry", "Retry the job", "The job is queued.")
        person.sees("running")
        person.check_access()
        self.edged("jobs", "cancel", job)
        person.open("lambdas/f")
        person.sees("Next run")
