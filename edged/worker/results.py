"""Defines the result of a call, and an exception for each kind of failure.

Users import these from `edged.client`. They are here because a worker's nested calls need them.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

from edged import errors
from edged.errors import Code


@dataclass(frozen=True)
class Result:
    output: bytes = field(repr=False)
    responder: str  # The computer's name.
    processing_time: float  # Seconds at the computer, waiting included.
    load: float  # The computer's, from 0 to 1.
    delay: float  # Seconds, as this client saw them.
    call_id: int  # Joins the call's rows in every database.
    status: int = 0  # Of the lambda's own HTTP answer, if it gave one.
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)  # Of that answer.


class CallError(errors.EdgedError):
    """A call that did not end OK. `responder` is empty unless a computer gave the answer."""

    code: ClassVar[Code]
    # The lambda's own HTTP answer, if that is what the failure is.
    status = 0
    headers: tuple[tuple[str, str], ...] = ()
    output = b""
    nested = False  # It came from a nested call, so the outer caller may see its message.

    def __init__(self, message: str, responder: str = "", call_id: int = 0) -> None:
        super().__init__(message)
        self.responder = responder
        self.call_id = call_id


class UnknownLambda(CallError):
    code = Code.UNKNOWN_LAMBDA


class BadInput(CallError, errors.BadInput):
    code = Code.BAD_INPUT


class Overloaded(CallError):
    code = Code.OVERLOADED


class DeadlineExceeded(CallError):
    code = Code.DEADLINE_EXCEEDED


class Unavailable(CallError):
    code = Code.UNAVAILABLE


class Failed(CallError):
    code = Code.FAILED


class Unauthorized(CallError):
    code = Code.UNAUTHORIZED


ERRORS = {kind.code: kind for kind in CallError.__subclasses__()}
