"""`server` lambdas behind a real dispatcher, and an HTTP client for them."""

import http.client
import json
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import psutil

from edged.calls import Offer
from edged.computer.capacity import Capacity
from edged.computer.instances.pool import InstancePool
from edged.computer.instances.spec import InstanceSpec
from edged.computer.server_config import HttpLambda
from edged.computer.servers.instance import UrlServer
from edged.net.http.url import parse_url
from tests.support.daemons import PATIENCE, DaemonTestCase, free_address

SERVER = Path(__file__).parent / "server.py"
COMMAND = f'kind = "server"\ncommand = ["{Path(sys.executable).name}", "{SERVER}", "{{port}}"]\n'


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class ServerCase(DaemonTestCase):
    def deploy(self, *configs, flags=()):
        computers = [self.computer(f"box{n}", text, wait=False) for n, text in enumerate(configs)]
        self.serve(*computers, flags=flags)

    def serve(self, *computers, flags=(), env=None):
        self.computers, self.front = computers, free_address()
        addresses = [word for each in computers for word in ("--computer", each.address)]
        self.gate = self.dispatcher("--http", self.front, *addresses, *flags, env=env)
        names = (computer.name for computer in computers)
        self.gate.wait_for_computers(*names, token=(env or {}).get("EDGED_TOKEN"))

    @contextmanager
    def opened(self, path, method="GET", body=b"", headers=()):
        with closing(http.client.HTTPConnection(self.front, timeout=PATIENCE)) as connection:
            connection.putrequest(method, f"/function/{path}", skip_accept_encoding=True)
            for name, value in [*headers, ("Content-Length", len(body))]:
                connection.putheader(name, value)
            connection.endheaders(body)
            with connection.getresponse() as answer:
                yield answer

    def ask(self, *arguments, **keywords):
        with self.opened(*arguments, **keywords) as answer:
            answer.body = answer.read()
            return answer

    def told(self, *arguments, **keywords):
        answer = self.ask(*arguments, **keywords)
        self.assertEqual(answer.status, 200, answer.body)
        return json.loads(answer.body)


def served_by(execute, workers, clock):
    """The pool of a server lambda on a fake clock. `execute(request, done)` is its server."""
    settings, capacity = HttpLambda(parse_url("http://127.0.0.1"), workers), Capacity(workers)

    def make(pool):
        instance = UrlServer(pool, settings, capacity, clock)
        instance._client.seconds = clock.seconds
        instance._send = lambda client, request, done: execute(request, done) and None
        return instance

    pool = InstancePool(InstanceSpec(Offer("work"), make, least=1, capacity=capacity), clock)
    pool.warm_up(lambda cause: None)
    return pool
