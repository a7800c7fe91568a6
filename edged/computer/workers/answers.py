"""Turns a worker's message about a call into the response that the caller gets."""

from functools import lru_cache

from edged.calls import OK, Code, Request, Response, http_headers
from edged.computer.workers.messages import one_line
from edged.computer.workers.output_log import OutputLog
from edged.computer.workers.program import Program
from edged.worker import pipe

_NESTED = "a nested call failed: "


def output_head(request: Request, head: bytes) -> Response | None:
    """None if HTTP cannot carry it."""
    if not head:
        return Response(OK)
    parsed = _parse(head)
    return parsed and http_headers.answer(request, *parsed)


def unsound_head() -> Response:
    return Response(Code.FAILED, message="the function returned headers that HTTP cannot carry")


def failure(
    request: Request, message: pipe.Message, program: Program, output_log: OutputLog
) -> Response:
    """An exception's text may hold anything, so it goes to the log, under the call's identifier."""
    kind, head, body = message[0], *(part.decode(errors="replace") for part in message[2:4])
    redact = program.environment.redact
    if not head:
        return Response(Code.BAD_INPUT, message=one_line(redact(body)))
    text, _, trace = body.partition("\0")
    call = f"call {request.call_id}"
    lines = [head + (f": {text}" if text and text != head else ""), *trace.splitlines()]
    output_log.feed("".join(f"{call}: {line}\n" for line in lines).encode())
    if kind == pipe.PASSED_ON:  # It has had its retries, and each caller would multiply them.
        cause = _NESTED + one_line(redact(head)).removeprefix(_NESTED)
        return Response(Code.FAILED, message=cause, final=True)
    cause = one_line(redact(lines[0] if program.error_text else head))
    return Response(Code.FAILED, message=f"{cause} ({call})", final=kind == pipe.QUIT)


@lru_cache(maxsize=64)
def _parse(head: bytes) -> tuple[int, bytes] | None:
    status, headers = head[:3], http_headers.end_to_end(http_headers.pairs(head[3:]))
    sound = status.isdigit() and 200 <= int(status) < 600 and http_headers.are_sound(headers)
    return (int(status), headers) if sound else None
