"""Submits and follows jobs, for all three clients."""

import json
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import TypedDict

from edged.calls import JobRequest, Request
from edged.calls.jobs import STATE_HEADER, as_job_id
from edged.client.core import ClientCall, Input, make_request
from edged.worker.results import CallError, DeadlineExceeded, Result, UnknownLambda

_ONE_WAIT = 60.0
_MARGIN = 30.0  # For the disk and the network.

Send = Callable[[Request, bool], Awaitable[ClientCall]]  # The second says whether to resend.


@dataclass(frozen=True, slots=True)
class Job:
    id: int  # Also the `call_id` of its runs.
    name: str  # The lambda's.
    state: str  # "queued", "running", "succeeded", "failed" or "cancelled".
    attempts: int
    error: str | None  # Why the last attempt failed.


class JobOptions(TypedDict, total=False):
    idempotency_key: str
    callback_url: str
    timeout: float | None  # For each attempt, in place of the lambda's own.
    retry: bool


async def submit(send: Send, name: str, data: Input, options: JobOptions) -> Job:
    if unknown := options.keys() - JobOptions.__annotations__.keys():
        raise TypeError(f"a job has no option {min(unknown)!r}")
    request = make_request(name, data, options.get("timeout"))
    request.job = JobRequest(
        "submit",
        name,
        idempotency_key=options.get("idempotency_key", ""),
        callback_url=options.get("callback_url", ""),
        timeout=request.timeout,
        no_retry=not options.get("retry", True),
    )
    request.name, request.timeout = "", 0.0
    # Each dispatcher has its own store, so a second one would make a second job.
    return _as_job(await _ask(send, request, resend=False))


async def act(send: Send, action: str, job: int | str) -> Job:
    return _as_job(await _ask(send, Request("", b"", 0, job=JobRequest(action, id=as_job_id(job)))))


async def result(send: Send, job: int | str, wait: float | None) -> Result:
    number, deadline = as_job_id(job), time.monotonic() + (math.inf if wait is None else wait)
    while True:
        seconds = min(_ONE_WAIT, max(0.0, deadline - time.monotonic()))
        asked = JobRequest("result", id=number, wait=seconds)
        answer = await _ask(send, Request("", b"", 0, timeout=seconds + _MARGIN, job=asked))
        if not (state := dict(answer.headers).get(STATE_HEADER)):
            return replace(answer, call_id=number)
        if time.monotonic() >= deadline:
            raise DeadlineExceeded(f"job {number} is still {state}", call_id=number)


async def _ask(send: Send, request: Request, resend: bool = True) -> Result:
    assert request.job is not None
    try:
        return (await send(request, resend)).result()
    except CallError as error:
        if isinstance(error, UnknownLambda) and "''" in str(error) and not error.status:
            raise UnknownLambda(
                "only a dispatcher keeps jobs, and none of an old release"
            ) from None
        error.call_id = request.job.id
        raise


def _as_job(answer: Result) -> Job:
    job = json.loads(answer.output)
    return Job(int(job["id"]), job["lambda"], job["state"], job["attempts"], job["error"])
