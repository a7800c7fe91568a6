"""Reads the requests under /jobs/, and the headers of one under /async-function/."""

from http import HTTPStatus
from urllib.parse import parse_qsl

from edged.calls import Code, JobRequest, Request, quoted
from edged.calls.jobs import as_job_id
from edged.errors import EdgedError
from edged.files import units
from edged.net.http.answers import Refusal
from edged.net.http.parser import HttpRequest

ASYNC_FUNCTIONS = b"/async-function/"
JOBS = b"/jobs/"
NOT_PASSED = (b"x-callback-url", b"x-call-id")
# By what follows the id, and then by method.
_ACTIONS = {
    b"": {b"GET": "show", b"DELETE": "cancel"},
    b"result": {b"GET": "result"},
    b"retry": {b"POST": "retry"},
}


def as_submission(call: Request, request: HttpRequest) -> Request:
    key, url = (request.headers.get(name, b"") for name in (b"idempotency-key", b"x-callback-url"))
    call.job = JobRequest(
        "submit",
        call.name,
        idempotency_key=key.decode("latin-1").strip(),
        callback_url=url.decode(errors="replace").strip(),
        timeout=call.timeout,
    )
    call.name = ""
    return call


def about_job(method: bytes, path: bytes, query: bytes) -> Request:
    number, _, rest = path[len(JOBS) :].partition(b"/")
    if rest not in _ACTIONS:
        raise Refusal(Code.UNKNOWN_LAMBDA, "there is /jobs/ID, /jobs/ID/result and /jobs/ID/retry")
    if method not in (actions := _ACTIONS[rest]):
        methods = b", ".join(actions)
        allowed = HTTPStatus.METHOD_NOT_ALLOWED, b"Allow: %b\r\n" % methods
        raise Refusal(Code.BAD_INPUT, f"this takes only {methods.decode()}", *allowed)
    try:
        job = as_job_id(number.decode(errors="replace"))
    except EdgedError as error:
        raise Refusal(Code.UNKNOWN_LAMBDA, str(error)) from None
    wait = 0.0
    for key, value in parse_qsl(query[1:].decode(errors="replace")):
        if key != "wait":
            raise Refusal(Code.BAD_INPUT, f"the query takes wait, not {quoted(key)}")
        try:
            wait = units.duration(value[:64])
        except EdgedError as error:
            raise Refusal(Code.BAD_INPUT, f"wait: {error}") from None
    return Request("", b"", 0, job=JobRequest(actions[method], id=job, wait=wait))
