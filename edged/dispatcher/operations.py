"""What the controller asks of a dispatcher for the web page: its tallies, and a trial call."""

import base64
import json
from urllib.parse import quote

from twisted.internet.defer import Deferred

from edged.calls import Buffer, Code, Http, Request, Response, Source, call_ids, http_headers
from edged.calls.traffic import Traffic
from edged.dispatcher.core import Dispatcher
from edged.errors import EdgedError
from edged.net.wire.control import Report
from edged.net.wire.operations import Invocation, Json, Operations

MAX_SHOWN = 8 * 2**20  # Of an output. The control connection has no flow control to rely on.
_CHUNK, _OVERHEAD = 48 * 1024, 64


class DispatcherOperations:
    def __init__(self, operations: Operations, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._taken_at = dispatcher.clock.seconds()
        self._ids = call_ids()
        operations.add("traffic.take", self._take_traffic)
        operations.add("calls.send", self._send)

    def _take_traffic(self, invocation: Invocation) -> Json:
        """Nothing is counted until a controller first asks."""
        outcomes, since = self._dispatcher.outcomes, self._taken_at
        taken, outcomes.traffic = outcomes.traffic, Traffic()
        self._taken_at = self._dispatcher.clock.seconds()
        return {"seconds": self._taken_at - since, "tallies": taken.tallies() if taken else {}}

    async def _send(self, invocation: Invocation) -> Json:
        """The output goes back in chunks, as progress."""
        request, clock = self._request(invocation), self._dispatcher.clock
        ended: Deferred[Response] = Deferred()
        relay = request.outlet = _Relay(invocation.report, ended)
        started = clock.seconds()
        ticket = self._dispatcher.handle(request, relay.end)
        try:
            response = await ended
        finally:
            if ticket is not None:
                ticket.cancel()
        return {
            "id": str(request.call_id),
            "status": response.code.name,
            "message": response.message,
            "computer": response.responder,
            "delay": clock.seconds() - started,
        }

    def _request(self, invocation: Invocation) -> Request:
        given = invocation.arguments.allow("name", "input", "type", "method", "path", "timeout")
        name, timeout = given.text("name"), given.duration("timeout", 0.0, maximum=86400)
        try:
            data = base64.b64decode(given.text("input", ""), validate=True)
        except ValueError:
            raise given.error("it must be base64", "input") from None
        pairs = [(b"Content-Type", given.text("type", "application/octet-stream").encode())]
        if self._dispatcher.endpoints.takes_requests(name):
            pairs += [(b"X-Forwarded-Prefix", f"/function/{quote(name)}".encode())]
        target = quote(given.text("path", ""), safe="/?&=%+:@,;", errors="replace")
        http = Http(
            given.text("method", "POST").encode(), target.encode(), http_headers.lines(pairs)
        )
        if not http_headers.is_sound(http):
            raise EdgedError("the method, path or type is not valid; a path starts with / or ?")
        return Request(name, data, len(data), next(self._ids), timeout, soft=not timeout, http=http)


class _Relay:
    """An `Outlet`. Each line of progress is JSON: first the head, and then chunks in base64."""

    def __init__(self, report: Report, ended: Deferred[Response]) -> None:
        self._report = report
        self._ended = ended
        self._source: Source | None = None
        self._room = MAX_SHOWN

    def open(self, head: Response, source: Source | None) -> None:
        self._source = source
        headers = {name.lower(): value for name, value in http_headers.pairs(head.headers)}
        kind = headers.get(b"content-type", b"").decode("latin-1")
        self._report(json.dumps({"computer": head.responder, "status": head.status, "type": kind}))

    def write(self, chunk: Buffer) -> None:
        for start in range(0, len(chunk), _CHUNK):
            part = chunk[start : start + _CHUNK]
            self._room -= len(part) + _OVERHEAD
            if self._room < 0:
                cause = f"only the first {MAX_SHOWN // 2**20} MiB of an output are shown here"
                return self._finish(Response(Code.CANCELLED, message=cause))
            self._report(json.dumps({"chunk": base64.b64encode(part).decode()}))
        if self._source is not None:
            self._source.grant(len(chunk))

    def end(self, response: Response) -> None:
        if self._source is None:
            self.open(response, None)
        self._source = None
        self.write(response.output)
        self._finish(response)

    def _finish(self, response: Response) -> None:
        if not self._ended.called:
            self._ended.callback(response)
