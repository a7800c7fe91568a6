"""The instance of an `http` or `server` lambda: it passes each call on to an HTTP server."""

from functools import partial
from typing import Any

from edged.calls import OK, Response
from edged.computer.capacity import Capacity
from edged.computer.instances.spec import Instance, Owner
from edged.computer.runner import Job
from edged.computer.server_config import HttpLambda, ServerLambda
from edged.computer.servers.client import Client
from edged.computer.servers.post import post
from edged.computer.servers.relay import relay
from edged.net.http.url import Url

NOMINAL_MEMORY = 100_000  # Lambdas are ranked by their worth for each byte, so none may hold 0.


class UrlServer(Instance):
    """For a server that runs already. Connections are opened as calls need them."""

    def __init__(
        self,
        pool: Owner,
        settings: HttpLambda | ServerLambda,
        capacity: Capacity,
        reactor: Any,
        url: Url | None = None,
    ) -> None:
        super().__init__(pool)
        self.concurrency = settings.workers
        self.takes_requests = isinstance(settings, ServerLambda)
        where = url or (settings.url if isinstance(settings, HttpLambda) else settings.server)
        assert isinstance(where, Url)
        self._client = Client(reactor, where, settings.timeout, settings.retry)
        self._send = post if isinstance(settings, HttpLambda) else partial(relay, settings)
        self._capacity = capacity

    def start(self) -> None:
        self.pool.ready(self)

    def run(self, jobs: list[Job], now: float) -> None:
        (job,) = jobs
        entry = None if job.request.inflow else self._capacity.enter(now)
        done = partial(self._done, job, now, entry)
        job.work = self._send(self._client, job.request, done)

    def wind_down(self) -> None:
        self._client.wind_down()

    def memory(self) -> int:
        return NOMINAL_MEMORY

    def stop(self) -> None:
        self._client.stop()
        self.pool.exited(self)

    def _done(
        self, job: Job, began: float, entry: tuple[float, int] | None, response: Response
    ) -> None:
        now = self._client.seconds()
        response.size = len(response.output)
        self.has_worked |= response.code is OK
        if entry is not None:
            if response.code is OK:
                self._capacity.learn(entry, began, now, response.service_time or now - began)
            self._capacity.leave(now)
        self.pool.answered(self, job, response, now)
        self.pool.freed(self)
