"""Reads a worker's nested calls from its messages, and writes it their results."""

import marshal
from collections.abc import Callable, Mapping
from functools import partial

from edged.calls import Handler, Request, Response
from edged.calls.http_headers import nested_http
from edged.computer.instances.spec import Instance
from edged.computer.nested import NestedCall, NestedCalls, likely_parent
from edged.computer.runner import Job
from edged.system.clock import Clock
from edged.worker import pipe


class WorkerCalls(NestedCalls):
    def __init__(
        self,
        worker: Instance,
        dispatch: Handler | None,
        clock: Clock,
        send: Callable[[bytes], None],
    ) -> None:
        super().__init__(worker, dispatch, clock)
        self._send = send
        self._by_number: dict[int, NestedCall] = {}

    def received(self, message: pipe.Message, running: Mapping[int, Job]) -> None:
        """`running` has the worker's calls by number. Raises ValueError for a garbled message."""
        kind, number, head, body = message[:4]
        if kind == pipe.WITHDRAWN:
            if call := self._by_number.pop(number, None):
                call.cancel()
            return
        parent, halts, timeout, content_type, name = head.decode().split("\t")
        parents = list(running.values())
        if int(parent):
            parents = [running[int(parent)]] if int(parent) in running else []
        http = nested_http(
            name, content_type, likely_parent(parents).request.http if parents else None
        )
        request = Request(name, body, len(body), 0, float(timeout), http=http)
        reply = partial(self._answered, number, request, halts == "1")
        if call := self.start(request, parents, reply, halts == "1"):
            self._by_number[number] = call

    def _answered(self, number: int, request: Request, halted: bool, response: Response) -> None:
        self._by_number.pop(number, None)
        head = (
            *(int(response.code), response.message, response.responder),
            *(response.processing_time, response.load, request.call_id),
            *(response.status, response.headers),
        )
        self._send(pipe.pack(pipe.RESULT, number, marshal.dumps(head, 2), response.output))
        if halted:
            self.clock.callLater(0, self._instance.pool.freed, self._instance)
