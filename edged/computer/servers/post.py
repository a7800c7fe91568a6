"""`kind = "http"`: the input is posted to a function server, and its answer is the output."""

import re

from edged.calls import MAX_OUTPUT, OK, Code, Reply, Request, Response
from edged.calls.http_headers import tracing
from edged.computer.servers.answers import Answer
from edged.computer.servers.client import OCTETS, Client, Exchange, request_head
from edged.computer.workers.messages import MAX_CAUSE, one_line
from edged.system.clock import Cancellable

# Other client errors, such as 401 and 404, are the fault of this computer's configuration.
_CODES = dict.fromkeys([400, 413, 415, 422], Code.BAD_INPUT) | {429: Code.OVERLOADED}
_CONTENT = re.compile(rb"^content-(?:type|encoding):.*\n", re.IGNORECASE | re.MULTILINE)


def post(client: Client, request: Request, done: Reply) -> Cancellable:
    url = client.url
    content = _content(request.http.headers) if request.http else OCTETS
    content += tracing(request.http)
    head = request_head(b"POST", url.target(), url.host_line + url.login + content, request.size)
    return client.send(_Post(client, request, head, done))


class _Post(Exchange):
    def received(self, answer: Answer) -> None:
        server, size = self.client.url.authority, len(answer.body)
        if answer.status >= 300:
            if answer.complete or size > MAX_CAUSE:
                text = answer.body.decode(errors="replace")
                message = one_line(f"{server} answered {answer.status}: {text}")
                self.end(Response(_CODES.get(answer.status, Code.FAILED), message=message))
        elif size > MAX_OUTPUT:
            cause = f"{server} sent more than the limit of {MAX_OUTPUT:,} bytes"
            self.end(Response(Code.FAILED, message=cause))
        elif answer.complete:
            headers = _content(answer.headers) + b"X-Content-Type-Options: nosniff\r\n"
            self.end(Response(OK, bytes(answer.body), size, status=200, headers=headers))


def _content(headers: bytes) -> bytes:
    """The lines that say what a body is."""
    lines = b"".join(_CONTENT.findall(headers))
    return lines if b"content-type:" in lines.lower() else lines + OCTETS
