"""What a request means: a call, a probe or a scrape."""

import functools
from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol
from urllib.parse import quote, unquote, unquote_plus

from edged.calls import Code, Handler, Http, Key, Request, call_ids, http_headers, quoted
from edged.calls.affinity import affinity_of
from edged.errors import EdgedError
from edged.files import units
from edged.net.http import answers, job_routes
from edged.net.http.admission import TOKEN_HEADER, Admission
from edged.net.http.answers import Answer, Refusal
from edged.net.http.model_routes import MODELS, V1, ModelRoutes
from edged.net.http.parser import HttpRequest
from edged.net.wire.codec import MAX_NAME
from edged.net.wire.keys import ONLY_CALLS, allows
from edged.net.wire.server import Server

FUNCTIONS = b"/function/"
MAX_TIMEOUT = 2**32 / 1000  # As on the wire.
_BOOLEANS = {"": True, "1": True, "true": True, "0": False, "false": False}
_OPTION_HEADERS = {b"x-edged-timeout": "timeout", b"x-edged-dry": "dry"}
_FOR, _PREFIX = b"x-forwarded-for", b"x-forwarded-prefix"
_NOT_PASSED = {TOKEN_HEADER, *_OPTION_HEADERS, _FOR, _PREFIX}
_BARE = Http()
_JOB_PATHS = job_routes.ASYNC_FUNCTIONS, job_routes.JOBS
_MAX_LISTED = 100


class Visitor(NamedTuple):
    """Where a connection comes from."""

    address: bytes
    scheme: bytes


class Served(Protocol):
    """The daemon, as its routes see it."""

    server: Server

    @property
    def problem(self) -> str: ...

    def takes_requests(self, name: str) -> bool | None: ...

    def lambda_names(self) -> Iterable[str]: ...


class HttpService(Handler, Protocol):
    """Takes all the requests under a path. Their headers are only Address and Scheme."""

    error_type: bytes

    def error_body(self, status: int, cause: str) -> bytes: ...


class Routes:
    def __init__(self, daemon: Served, admission: Admission, status: Callable[[], Any]) -> None:
        self.handler = daemon.server.handler
        self.name = daemon.server.wire.name
        self.max_body = daemon.server.wire.max_frame
        self.max_upload = 0  # Of a body that is passed on as it comes.
        self.services: dict[bytes, HttpService] = {}
        self.admission = admission
        self._daemon = daemon
        self._status = status
        self._ids = call_ids()

    def resolve(self, request: HttpRequest, visitor: Visitor) -> Request | Answer:
        try:
            if request.call is not None:
                name, took_requests, timeout, dry, http, affinity = request.call
                if self._daemon.takes_requests(name) is took_requests:
                    body: Any = request.body  # A repeated request's is always bytes.
                    number, soft = next(self._ids), not timeout
                    call = Request(
                        name, body, len(body), number, timeout, dry, False, 0, soft, http
                    )
                    call.affinity = affinity
                    if request.key is not None:
                        self.admission.check_key(request, call)
                    return call
            if request.method == b"OPTIONS" and (answer := self.admission.preflight(request)):
                return answer
            path, query, name = _split(request.target)
            if name:
                return self._call(request, path, query, name, visitor)
            if path.startswith(_JOB_PATHS) and self._daemon.server.role == "dispatcher":
                return self._job(request, path, query, visitor)
            if isinstance(service := self._service(path), ModelRoutes):
                return self._for_model(service, request, path, query, visitor)
            if service:
                return self._for_service(service, request, path + query, visitor)
            return self._page(request, path)
        except Refusal as refusal:
            return self.answer_to(request, refusal)

    def answer_to(self, request: HttpRequest, refusal: Refusal) -> Answer:
        return self.shaped(request, refusal.answer)

    def shaped(self, request: HttpRequest, answer: Answer) -> Answer:
        """One of edged's own failures, in the form that the route's callers expect."""
        if service := self._service(_split(request.target)[0]):
            body = service.error_body(answer.status, answer.cause)
            headers = answer.headers.replace(
                answers.TEXT, b"Content-Type: %b\r\n" % service.error_type
            )
            return Answer(answer.status, headers, body, len(body))
        return answer

    def _service(self, path: bytes) -> HttpService | None:
        return next((each for start, each in self.services.items() if path.startswith(start)), None)

    def _for_service(
        self, service: HttpService, request: HttpRequest, target: bytes, visitor: Visitor
    ) -> Request:
        self.admission.admit(request)
        self.admission.check_key(request)
        request.handler, body = service, bytes(request.body)
        http = Http(request.method, target, b"Address: %b\r\nScheme: %b\r\n" % visitor)
        return Request("", body, len(body), http=http, key=request.key)

    def takes_inflow(self, call: Request) -> bool:
        """As far as can be told here. Of those that take requests, only a server will do."""
        if call.job is not None:
            return call.job.action == "submit"
        is_whole = call.http is not None and http_headers.is_whole(call.http)
        return is_whole and bool(call.name) and not call.dry

    def _for_model(
        self, models: ModelRoutes, request: HttpRequest, path: bytes, query: bytes, visitor: Visitor
    ) -> Request | Answer:
        """The call has no name yet, since only its body can tell."""
        self.admission.admit(request)
        self.admission.check_key(request)
        if request.method != b"POST" and (path + b"/").startswith(MODELS + b"/"):
            _allow(request, b"GET", b"HEAD")
            return models.describe(path, request.key)
        _allow(request, b"POST")
        call = self._new_call(request, "")
        call.http, call.soft = _whole(request, path + query, b"", visitor), not call.timeout
        call.key, request.handler = request.key, models
        return call

    def _new_call(self, request: HttpRequest, name: str) -> Request:
        headers, body = request.headers, request.body
        data = body if isinstance(body, bytes) else memoryview(body)
        call = Request(name, data, len(data), next(self._ids))
        for header, key in _OPTION_HEADERS.items():
            if header in headers:
                _set_option(call, key, headers[header].decode("latin-1"))
        if value := headers.get(b"x-edged-affinity", b"").strip():
            call.affinity = affinity_of(value)
        return call

    def _job(self, request: HttpRequest, path: bytes, query: bytes, visitor: Visitor) -> Request:
        self.admission.admit(request)
        if path.startswith(job_routes.JOBS):
            asked = job_routes.about_job(request.method, path, query)
            self.admission.check_key(request, asked)
            return asked
        _allow(request, b"POST")
        path = FUNCTIONS + path.removeprefix(job_routes.ASYNC_FUNCTIONS)
        request.pairs = [p for p in request.pairs if p[0].lower() not in job_routes.NOT_PASSED]
        call = self._call(request, path, query, _name(path), visitor, is_job=True)
        return job_routes.as_submission(call, request)

    def _call(
        self,
        request: HttpRequest,
        path: bytes,
        query: bytes,
        name: str,
        visitor: Visitor,
        is_job: bool = False,
    ) -> Request:
        self.admission.admit(request)
        headers, call = request.headers, self._new_call(request, name)
        call.http, prefix = _BARE, path
        takes_requests = self._daemon.takes_requests(name)
        if takes_requests is None:
            if self._daemon.server.role == "controller":
                raise Refusal(Code.UNKNOWN_LAMBDA, "this is the controller: call a dispatcher")
            if path.endswith(b"/") and self._daemon.takes_requests(name[:-1]) is False:
                takes_requests, call.name = False, name[:-1]
            elif found := self._lambda_above(path):
                takes_requests, (call.name, prefix) = True, found
            elif is_job:  # Its lambda may come later, and may then want the whole request.
                prefix = FUNCTIONS + path[len(FUNCTIONS) :].partition(b"/")[0]
                takes_requests, call.name = True, _name(prefix)
                prefix = path if prefix == path else prefix
        if query and request.method == b"POST" and prefix is path:
            query = _take_options(call, query)
        call.soft = not call.timeout
        if request.key is not None:
            self.admission.check_key(request, call)
        if takes_requests:
            call.http = _whole(request, path[len(prefix) :] + query, prefix, visitor)
        elif takes_requests is not None:  # Otherwise the handler says why it knows no such lambda.
            if not request.is_websocket:
                _check_plain(request, query)
            if b"content-type" in headers or b"content-encoding" in headers:
                call.http = _content(headers.get(b"content-type"), headers.get(b"content-encoding"))
            if b"traceparent" in headers:
                traced = http_headers.tracing(Http(headers=http_headers.lines(request.pairs)))
                if http_headers.are_sound(traced := call.http.headers + traced):
                    call.http = Http(headers=traced)
        if takes_requests is not None and prefix is path and not is_job:
            request.call = name, takes_requests, call.timeout, call.dry, call.http, call.affinity
        return call

    def _lambda_above(self, path: bytes) -> tuple[str, bytes] | None:
        """The lambda with the longest name that takes the rest of the path, and its own part."""
        end = len(FUNCTIONS) + 3 * MAX_NAME
        while (end := path.rfind(b"/", len(FUNCTIONS), end)) > 0:
            if self._daemon.takes_requests(name := _name(path[:end])):
                return name, path[:end]
        return None

    def _page(self, request: HttpRequest, path: bytes) -> Answer:
        if path not in (b"/healthz", b"/readyz"):
            self.admission.admit(request)
            self.admission.check_key(request)
            if request.key is not None and path == b"/metrics":
                raise Refusal(Code.UNAUTHORIZED, ONLY_CALLS, HTTPStatus.FORBIDDEN)
            if path not in (b"/", b"/metrics"):
                cause = "there is only /function/NAME, /healthz, /readyz and /metrics"
                raise Refusal(Code.UNKNOWN_LAMBDA, cause)
        _allow(request, b"GET", b"HEAD")
        if path == b"/":
            return answers.text(200, self._index(request.key))
        if path == b"/metrics":
            from edged.net.http import prometheus  # Only now, to save memory until then.

            return answers.whole(200, prometheus.CONTENT_TYPE, prometheus.render(self._status()))
        if path == b"/healthz" or not (problem := self._daemon.problem):
            return answers.text(200, "ok")
        return answers.text(HTTPStatus.SERVICE_UNAVAILABLE, problem)

    def _index(self, key: Key | None) -> str:
        role, names = self._daemon.server.role, sorted(self._daemon.lambda_names())
        names = [name for name in names if key is None or allows(key, name)]
        lines = [f"This is an edged {role}, named {self.name!r}.", ""]
        if role != "controller":
            lines += [f"POST /function/{quote(name)}" for name in names[:_MAX_LISTED]]
            if len(names) > _MAX_LISTED or not names:
                lines.append(f"POST /function/NAME, for any of its {len(names)} lambdas")
        if V1 in self.services:
            lines.append("GET  /v1/models")
        return "\n".join([*lines, "GET  /healthz", "GET  /readyz", "GET  /metrics"])


def _allow(request: HttpRequest, *methods: bytes) -> None:
    if request.method not in methods:
        header = b"Allow: %b\r\n" % b", ".join(methods)
        cause = f"use {methods[0].decode()} here"
        raise Refusal(Code.BAD_INPUT, cause, HTTPStatus.METHOD_NOT_ALLOWED, header)


def _check_plain(request: HttpRequest, query: bytes) -> None:
    if request.method != b"POST":
        _allow(request, b"POST")
    if query and (key := query.strip(b"?&").partition(b"=")[0].partition(b"&")[0]):
        # Ignoring it could run a call that was meant to be dry.
        shown = quoted(unquote_plus(key.decode(errors="replace")))
        raise Refusal(Code.BAD_INPUT, f"the query takes timeout and dry, not {shown}")


@functools.lru_cache(maxsize=128)
def _split(target: bytes) -> tuple[bytes, bytes, str]:
    """The path, the query with its question mark, and the name if all the path is one."""
    path, mark, query = target.partition(b"#")[0].partition(b"?")
    if not path.startswith(b"/"):  # As it is sent to a proxy.
        path = b"/" + path.partition(b"://")[2].partition(b"/")[2]
    return path, mark + query, _name(path) if path.startswith(FUNCTIONS) else ""


def _name(path: bytes) -> str:
    return unquote(path[len(FUNCTIONS) :].decode(errors="replace"))


@functools.lru_cache(maxsize=128)
def _content(kind: bytes | None, encoding: bytes | None) -> Http:
    pairs = ((b"Content-Type", kind), (b"Content-Encoding", encoding))
    return Http(
        headers=http_headers.lines((name, value) for name, value in pairs if value is not None)
    )


def _whole(request: HttpRequest, target: bytes, prefix: bytes, visitor: Visitor) -> Http:
    http = Http(request.method, target, _forwarded(request, prefix, visitor))
    if not http_headers.is_sound(http):
        raise Refusal(Code.BAD_INPUT, "the URL or the headers cannot be passed on")
    return http


def _forwarded(request: HttpRequest, prefix: bytes, visitor: Visitor) -> bytes:
    """What a proxy in front of us has said stays, and we add to it."""
    given = request.headers
    added = [(b"X-Forwarded-Prefix", given.get(_PREFIX, b"").rstrip(b"/") + prefix)]
    if addresses := b", ".join(filter(None, (given.get(_FOR), visitor.address))):
        added.append((b"X-Forwarded-For", addresses))
    if b"x-forwarded-proto" not in given:
        added.append((b"X-Forwarded-Proto", visitor.scheme))
    if b"x-forwarded-host" not in given and b"host" in given:
        added.append((b"X-Forwarded-Host", given[b"host"]))
    kept = [pair for pair in request.pairs if pair[0].lower() not in _NOT_PASSED]
    return http_headers.end_to_end(kept) + http_headers.lines(added)


def _take_options(call: Request, query: bytes) -> bytes:
    """Returns the rest of the query, as it was written."""
    rest = []
    for field in query[1:].split(b"&"):
        key, _, value = map(unquote_plus, field.decode(errors="replace").partition("="))
        if key in ("timeout", "dry"):
            _set_option(call, key, value)
        else:
            rest.append(field)
    return b"?" + b"&".join(rest) if rest else b""


def _set_option(call: Request, key: str, text: str) -> None:
    if key == "timeout":
        call.timeout = _timeout(text)
    elif text.lower() in _BOOLEANS:
        call.dry = _BOOLEANS[text.lower()]
    else:
        raise Refusal(Code.BAD_INPUT, f"dry must be true or false, not {quoted(text)}")


@functools.lru_cache(maxsize=128)
def _timeout(text: str) -> float:
    try:
        if len(text) > 64:
            raise EdgedError(f"{quoted(text)} is not a duration")
        return min(units.duration(text), MAX_TIMEOUT)
    except EdgedError as error:
        raise Refusal(Code.BAD_INPUT, f"timeout: {error}") from None
