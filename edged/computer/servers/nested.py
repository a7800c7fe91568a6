"""The HTTP port behind a server's $EDGED_URL. Other users of the machine lack its secret path."""

import hmac
import secrets
from collections.abc import Iterable

from twisted.internet.defer import Deferred

from edged.calls import Chain, Code, Http, Reply, Request
from edged.calls.http_headers import tracing
from edged.computer.instances.spec import Instance
from edged.computer.nested import Dispatch, NestedCalls, likely_parent
from edged.computer.runner import Job
from edged.daemon.listener import Listener
from edged.net.http.admission import Admission
from edged.net.http.answers import Answer, Refusal
from edged.net.http.parser import HttpRequest
from edged.net.http.routes import FUNCTIONS, Routes, Visitor
from edged.net.http.site import Site
from edged.net.wire.access import Tokens
from edged.net.wire.server import Server
from edged.net.wire.tls import Tls
from edged.system.clock import Cancellable

URL_VARIABLE = "EDGED_URL"


class _SecretPath(Admission):
    def __init__(self) -> None:
        super().__init__(Tokens(), True, ())
        self.secret = b"/" + secrets.token_urlsafe(24).encode()

    def admit(self, request: HttpRequest) -> None:
        """Takes the secret out of the target."""
        if request.admitted:
            return
        given, rest = request.target[: len(self.secret)], request.target[len(self.secret) :]
        if not hmac.compare_digest(given, self.secret):
            raise Refusal(Code.UNAUTHORIZED, f"this port serves only a lambda's ${URL_VARIABLE}")
        if not rest.startswith(FUNCTIONS):
            raise Refusal(Code.UNKNOWN_LAMBDA, f"${URL_VARIABLE} has only /function/NAME")
        request.target, request.admitted = rest, True


class _Routes(Routes):
    def resolve(self, request: HttpRequest, visitor: Visitor) -> Request | Answer:
        try:
            self.admission.admit(request)
        except Refusal as refusal:
            return refusal.answer
        meaning = super().resolve(request, visitor)
        parent = request.headers.get(b"x-edged-parent", b"").strip()
        if isinstance(meaning, Request) and parent.isdigit() and len(parent) < 20:
            meaning.chain = Chain(int(parent), ())
        return meaning


class NestedPort:
    """Of one instance. It is the `Handler` of its own routes."""

    problem = ""

    def __init__(self, instance: Instance, dispatch: Dispatch) -> None:
        daemon, admission = dispatch.daemon, _SecretPath()
        self.running: dict[int, Job] = {}  # By call_id.
        self.server = Server("dispatcher", daemon.wire, Tokens(), self, dict)
        self._dispatch = dispatch
        self._calls = NestedCalls(instance, dispatch, daemon.clock)
        self._listener = Listener(daemon.reactor, "127.0.0.1:0", Tls())
        self._listener.factory = Site(self.server, _Routes(self, admission, dict))
        self.url = f"http://{self._listener.address}{admission.secret.decode()}"

    def takes_requests(self, name: str) -> bool | None:
        return self._dispatch.takes_requests(name)

    def lambda_names(self) -> Iterable[str]:
        return ()

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        parents = list(self.running.values())
        if request.chain is not None:
            named = self.running.get(request.chain.parent_id)
            parents = [named] if named else []
        if len(parents) == 1 and not tracing(http := request.http or Http()):
            traced = tracing(likely_parent(parents).request.http)
            request.http = http._replace(headers=http.headers + traced)
        return self._calls.start(request, parents, reply)

    def leave(self, job: Job) -> None:
        if self.running.get(job.request.call_id) is job:
            del self.running[job.request.call_id]
        self._calls.leave(job)

    def close(self) -> None:
        self._calls.stop()
        self._listener.factory.close_all()
        Deferred.fromCoroutine(self._listener.stop())
