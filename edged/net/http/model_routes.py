"""OpenAI's API under /v1: the list of models, the choice of a lambda, and the shape of errors."""

import json
import re
from collections.abc import Mapping
from typing import NamedTuple, Protocol
from urllib.parse import unquote

from edged.calls import Code, Key, Reply, Request, Response, quoted
from edged.net.http import answers
from edged.net.http.answers import Answer, Refusal
from edged.net.http.model_search import Found, search
from edged.net.wire.keys import KeyRefused, KeyTable, allows
from edged.net.wire.server import Server
from edged.system.clock import Cancellable, Timer

V1 = b"/v1/"
MODELS = b"/v1/models"
_JSON = b"Content-Type: application/json\r\n"
_TYPE = re.compile(rb"^content-type:(.*)\r$", re.IGNORECASE | re.MULTILINE)
_MAX_LISTED = 50
_NO_MODEL = 'the request must name its "model", in a JSON object or a multipart form'
# OpenAI's `type` and `code` for each status.
_KINDS = {
    401: ("authentication_error", "invalid_api_key"),
    403: ("permission_error", None),
    404: ("invalid_request_error", "model_not_found"),
    413: ("invalid_request_error", "request_too_large"),
    429: ("rate_limit_error", "rate_limit_exceeded"),
    503: ("server_error", "service_unavailable"),
    504: ("server_error", "timeout"),
}


class Model(NamedTuple):
    lambda_name: str
    created: int  # When it was deployed, in Unix time; 0 for a computer's own lambda.


class Catalogue(Protocol):
    def models(self) -> Mapping[str, Model]: ...

    @property
    def is_complete(self) -> bool:
        """False while the dispatcher may still learn of its first computers."""


class ModelRoutes:
    """An `HttpService`, whose calls have no lambda until their bodies have been searched."""

    error_type = b"application/json"

    def __init__(self, catalogue: Catalogue, server: Server, keys: KeyTable) -> None:
        self.server = server
        self._catalogue = catalogue
        self._keys = keys

    def error_body(self, status: int, cause: str) -> bytes:
        usual = "server_error" if status >= 500 else "invalid_request_error"
        kind, code = _KINDS.get(status, (usual, None))
        error = {"message": cause, "type": kind, "param": None, "code": code}
        return json.dumps({"error": error}).encode()

    def describe(self, path: bytes, key: Key | None) -> Answer:
        """The list, or one of its entries. Raises Refusal."""
        if name := unquote(path[len(MODELS) + 1 :].decode(errors="replace")):
            if (model := self._find(name, key)) is None:
                refusal = self._unknown(name, key)
                raise Refusal(refusal.code, refusal.message)
            return _json(_entry(name, model))
        listed = [_entry(*each) for each in sorted(self._visible(key).items())]
        return _json({"object": "list", "data": listed})

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        call = _ModelCall(self, request, reply)
        return None if call.has_ended else call

    def address(self, call: Request, found: Found) -> Response | None:
        """Give the call its lambda, or else refuse it."""
        if not found.model:
            return Response(Code.BAD_INPUT, message=_NO_MODEL)
        if (model := self._find(found.model, call.key)) is None:
            return self._unknown(found.model, call.key)
        call.name, call.affinity = model.lambda_name, call.affinity or found.affinity
        try:
            if call.key is not None:
                self._keys.admit(call.key, call)
        except KeyRefused as refused:
            body, headers = self.error_body(refused.status, str(refused)), _JSON
            if refused.retry_after:
                headers += b"Retry-After: %d\r\n" % refused.retry_after
            return Response(refused.code, body, len(body), status=refused.status, headers=headers)
        return None

    def _visible(self, key: Key | None) -> dict[str, Model]:
        models = self._catalogue.models().items()
        return {name: m for name, m in models if key is None or allows(key, m.lambda_name)}

    def _find(self, name: str, key: Key | None) -> Model | None:
        model = self._catalogue.models().get(name)
        return model if model and (key is None or allows(key, model.lambda_name)) else None

    def _unknown(self, name: str, key: Key | None) -> Response:
        if not self._catalogue.is_complete:
            return Response(Code.UNAVAILABLE, message="the dispatcher is still connecting")
        known = sorted(self._visible(key))
        listed = ", ".join(known[:_MAX_LISTED]) + ", ..." * (len(known) > _MAX_LISTED)
        hint = f"the models are {listed}" if known else "give a lambda a `models` key to add one"
        return Response(Code.UNKNOWN_LAMBDA, message=f"there is no model {quoted(name)}; {hint}")


class _ModelCall:
    """Searches a body a little in each turn of the reactor, and then makes the call."""

    def __init__(self, routes: ModelRoutes, call: Request, reply: Reply) -> None:
        self.has_ended = False
        self._routes, self._call, self._reply = routes, call, reply
        content_type = _TYPE.search(call.http.headers) if call.http else None
        self._search = search(call.input, content_type[1] if content_type else b"")
        self._timer = Timer(routes.server.wire.clock)
        self._ticket: Cancellable | None = None
        self._step()

    def cancel(self) -> None:
        self._timer.cancel()
        if (ticket := self._ticket) is not None:
            self._ticket = None
            ticket.cancel()

    def _step(self) -> None:
        try:
            next(self._search)
        except StopIteration as end:
            self._send(end.value)
        else:
            self._timer.set(0.0, self._step)

    def _send(self, found: Found) -> None:
        if refusal := self._routes.address(self._call, found):
            self._answered(refusal)
        else:
            self._ticket = self._routes.server.handler.handle(self._call, self._answered)

    def _answered(self, response: Response) -> None:
        self._ticket, self.has_ended = None, True
        if response.code is Code.DEADLINE_EXCEEDED and response.cold_start:
            cause = f"the model is still loading, so try again: {response.message}"
            response = Response(Code.UNAVAILABLE, message=cause)
        self._reply(response)


def _entry(name: str, model: Model) -> dict[str, object]:
    return {"id": name, "object": "model", "created": model.created, "owned_by": "edged"}


def _json(value: object) -> Answer:
    return answers.whole(200, _JSON, json.dumps(value).encode())
