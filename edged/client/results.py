"""Turns a failed call's response into its exception."""

from edged.calls import Response, http_headers
from edged.worker.results import ERRORS, CallError


def error_for(response: Response, call_id: int = 0) -> CallError:
    error = ERRORS[response.code](response.message, response.responder, call_id)
    error.status, error.headers = response.status, header_pairs(response)
    error.output = bytes(response.output)
    return error


def header_pairs(response: Response) -> tuple[tuple[str, str], ...]:
    pairs = http_headers.pairs(response.headers) if response.headers else ()
    return tuple((name.decode("latin-1"), value.decode("latin-1")) for name, value in pairs)
