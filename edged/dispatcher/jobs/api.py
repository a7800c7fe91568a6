"""Answers callers' requests about jobs, from HTTP or the wire, and the controller's operations."""

import base64
import json
from dataclasses import replace
from sqlite3 import Row

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger

from edged.calls import OK, Code, Reply, Request, Response, call_ids, quoted
from edged.calls.jobs import MAX_LISTED, MAX_WAIT, STATE_HEADER, STATES, as_job_id
from edged.daemon.database import StoreError
from edged.dispatcher.jobs import store
from edged.dispatcher.jobs.service import JobError, Jobs
from edged.net.http.answers import TEXT
from edged.net.wire.codec import is_name
from edged.net.wire.operations import Invocation, Json, Operations
from edged.system.clock import Cancellable

MAX_IDEMPOTENCY_KEY = 256
_CHUNK = 2 * 2**20  # Of an output, in one answer to the controller.

log = Logger("edged")


class _Ticket:
    """A caller that leaves ends a wait, but not a change that is on its way to the disk."""

    def __init__(self, reply: Reply) -> None:
        self.reply: Reply | None = reply
        self.waiting: Deferred[None] | None = None

    def cancel(self) -> None:
        self.reply = None
        if self.waiting is not None:
            self.waiting.cancel()


class JobApi:
    """A `Handler` for the requests that have `job`."""

    def __init__(self, jobs: Jobs, operations: Operations) -> None:
        self._jobs = jobs
        self._ids = call_ids()
        operations.add("jobs.list", self._list)
        operations.add("jobs.act", self._act)
        operations.add("jobs.result", self._read_result)
        operations.add("jobs.schedule", self._schedule)

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        ticket = _Ticket(reply)
        answering = Deferred.fromCoroutine(self._answer(request, ticket))
        if request.inflow or (request.job is not None and request.job.action == "result"):
            ticket.waiting = answering
        return ticket if ticket.reply is not None else None

    async def _answer(self, request: Request, ticket: _Ticket) -> None:
        try:
            response = await self._respond(request)
        except CancelledError:
            return
        except JobError as error:
            response = _refusal(error.code, error.status, str(error))
        except StoreError as error:
            response = _refusal(Code.OVERLOADED, 507, str(error))
        except Exception:
            log.failure("a request about a job failed")
            response = Response(Code.FAILED, message="an internal error; see the dispatcher's log")
        reply, ticket.reply, ticket.waiting = ticket.reply, None, None
        if reply is not None:
            reply(response)

    async def _respond(self, request: Request) -> Response:
        asked, jobs = request.job, self._jobs
        assert asked is not None
        owner = request.key.digest if request.key else ""
        if asked.action == "submit":
            job = await self._submit(request, owner)
            request.call_id = job["id"]
            return self._as_json(job, 202)
        request.call_id = asked.id
        if asked.action == "result":
            job = await jobs.wait(asked.id, owner, min(MAX_WAIT, max(0.0, asked.wait)))
            return self._as_json(job, 202) if job["ended"] is None else await self._result(job)
        return self._as_json(await self._apply(asked.action, asked.id, owner), 200)

    async def _submit(self, request: Request, owner: str) -> Row:
        asked = request.job
        assert asked is not None
        if request.dry or not is_name(asked.name):
            raise JobError(Code.BAD_INPUT, 400, "a job needs a lambda's name, and cannot be dry")
        if len(asked.idempotency_key) > MAX_IDEMPOTENCY_KEY:
            cause = f"an Idempotency-Key has at most {MAX_IDEMPOTENCY_KEY} characters"
            raise JobError(Code.BAD_INPUT, 400, cause)
        call = replace(request, name=asked.name, call_id=next(self._ids), no_retry=asked.no_retry)
        call.timeout = min(2**32 / 1000, max(0.0, asked.timeout))
        return await self._jobs.submit(call, owner, asked.idempotency_key, asked.callback_url)

    async def _apply(self, action: str, job: int, owner: str | None) -> Row:
        actions = {"show": self._jobs.find, "cancel": self._jobs.cancel, "retry": self._jobs.retry}
        if action not in actions:
            raise JobError(Code.BAD_INPUT, 400, f"{quoted(action)} is not an action on a job")
        return await actions[action](job, owner)

    async def _result(self, job: Row) -> Response:
        if job["state"] == "cancelled":
            raise JobError(Code.FAILED, 409, f"job {job['id']} was cancelled")
        return await self._jobs.database.run(lambda db: store.result(db, job), job["output_size"])

    def _as_json(self, job: Row, status: int) -> Response:
        body = json.dumps(self._jobs.describe(job)).encode() + b"\n"
        headers = (
            f"Content-Type: application/json\r\nLocation: /jobs/{job['id']}\r\n"
            f"X-Call-Id: {job['id']}\r\n{STATE_HEADER}: {job['state']}\r\n"
        )
        return Response(OK, body, len(body), status=status, headers=headers.encode())

    async def _list(self, invocation: Invocation) -> Json:
        given = invocation.arguments
        name, state = given.text("lambda", None), given.choice("state", STATES, None)
        limit = given.integer("limit", minimum=1, maximum=MAX_LISTED)
        if not self._jobs.exists():
            return {"jobs": [], "counts": {}}
        rows, counts = await self._jobs.database.run(
            lambda db: (
                store.latest(db, name, state, limit),
                store.counts(db, ("queued", "running", "failed")),
            )
        )
        return {"jobs": [self._jobs.describe(row) for row in rows], "counts": counts}

    async def _act(self, invocation: Invocation) -> Json:
        """The result is empty if the job is not here."""
        action, job = invocation.arguments.text("action"), invocation.arguments.get("id", as_job_id)
        try:
            return self._jobs.describe(await self._apply(action, job, None))
        except JobError as error:
            if error.code is Code.UNKNOWN_LAMBDA:
                return {}
            raise

    async def _read_result(self, invocation: Invocation) -> Json:
        """The job, and once it has ended a chunk of its output."""
        given = invocation.arguments
        job = await self._jobs.wait(given.get("id", as_job_id), None, given.number("wait"))
        if job["state"] not in ("succeeded", "failed"):
            return self._jobs.describe(job)
        response, offset = await self._result(job), given.integer("offset", minimum=0)
        chunk = base64.b64encode(response.output[offset : offset + _CHUNK]).decode()
        return self._jobs.describe(job) | {"output": chunk, "size": response.size}

    async def _schedule(self, invocation: Invocation) -> Json:
        """The controller chooses the id, so that asking again makes no second job."""
        given = invocation.arguments
        call = Request(given.text("lambda"), b"", 0, given.get("id", as_job_id))
        try:
            return self._jobs.describe(await self._jobs.submit(call, store.SCHEDULE))
        except JobError as error:
            if error.status in (429, 503):  # It may have taken the job before.
                raise
            return {"refused": str(error)}
        except StoreError as error:
            return {"refused": str(error)}


def _refusal(code: Code, status: int, cause: str) -> Response:
    body = f"{cause}\n".encode(errors="replace")
    headers = TEXT + b"Retry-After: 1\r\n" * (status in (429, 503))
    return Response(
        code, body, len(body), message=cause, status=status, headers=headers, not_run=True
    )
