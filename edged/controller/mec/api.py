"""The routes under /dev_app/v1. An application is a lambda, and every error is a ProblemDetails."""

import json
import secrets
import time
from dataclasses import replace
from http import HTTPStatus
from urllib.parse import parse_qs, unquote

from twisted.internet.defer import Deferred

from edged.calls import OK, Code, Key, Reply, Request, Response, http_headers, quoted
from edged.controller.mec import messages
from edged.controller.mec.contexts import APPLICATION_ID, LIFETIME, SCHEMA, Context, Contexts
from edged.controller.server import ControllerServer
from edged.daemon.base import Daemon, log
from edged.daemon.database import Database, StoreError
from edged.deployment.blobs import SHOWN
from edged.errors import EdgedError
from edged.net.http.callbacks import CallbackSender
from edged.net.wire.keys import allows
from edged.net.wire.operations import Json
from edged.system.clock import Cancellable

PREFIX = b"/dev_app/"
PROVIDER = "edged"
MAX_CONTEXTS, MAX_OWN = 10_000, 5000
MAX_INSTANCES, MAX_SIZE = 8, 8 * 1024  # Of one context.
_ROOT = "/dev_app/v1/"
_FILTERS = ("appName", "appProvider", "appSoftVersion", "vendorId", "serviceCont")


class Problem(Exception):
    def __init__(self, status: int, detail: str, headers: bytes = b"") -> None:
        super().__init__(detail)
        self.status = status
        self.headers = headers


class DeviceApi:
    """An `HttpService`."""

    error_type = b"application/problem+json"

    def __init__(self, daemon: Daemon, server: ControllerServer, sender: CallbackSender) -> None:
        self._server = server
        self._sender = sender
        self._store = store = server.deployer.store
        path = store.disk.folder / "contexts.db"
        self.contexts = Contexts(
            Database(path, SCHEMA, daemon.reactor, "contexts", APPLICATION_ID),
            server.directory,
            sender,
            lambda owner: not owner or owner in server.keys.table.by_digest,
            daemon.reactor,
        )

    def error_body(self, status: int, cause: str) -> bytes:
        title = HTTPStatus(status).phrase
        return json.dumps({"title": title, "status": status, "detail": cause}).encode()

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        """A caller that leaves does not stop a change."""
        wanted: Deferred[None] = Deferred()

        def answered(response: Response) -> None:
            if not wanted.called:
                wanted.callback(None)
                reply(response)

        wanted.addErrback(lambda _: None)
        Deferred.fromCoroutine(self._answer(request)).addCallback(answered)
        return None if wanted.called else wanted

    async def _answer(self, request: Request) -> Response:
        try:
            async with self.contexts.lock:
                return await self._route(request)
        except StoreError as error:
            problem = Problem(507, str(error))
        except EdgedError as error:
            problem = Problem(400, str(error))
        except Problem as error:
            problem = error
        except Exception:
            log.failure("a request of a device failed")
            problem = Problem(500, "an internal error; see the controller's log")
        body = self.error_body(problem.status, str(problem))
        headers = b"Content-Type: %b\r\n%b" % (self.error_type, problem.headers)
        return Response(Code.BAD_INPUT, body, len(body), status=problem.status, headers=headers)

    async def _route(self, request: Request) -> Response:
        assert request.http is not None
        path, _, query = request.http.target.decode(errors="replace").partition("?")
        method, name = request.http.method, path.removeprefix(_ROOT).removesuffix("/")
        resource, has_id, number = name.partition("/")
        methods = {
            "app_list": [b"GET"],
            "app_contexts": [b"POST"],
            "app_contexts/": [b"PUT", b"DELETE"],
            "obtain_app_loc_availability": [b"POST"],
        }.get(resource + has_id)
        if not methods:
            raise Problem(
                404, f"{_ROOT} has app_list, app_contexts and obtain_app_loc_availability"
            )
        if method not in methods:
            allowed = b", ".join(methods)
            raise Problem(405, f"this takes {allowed.decode()}", b"Allow: %b\r\n" % allowed)
        if resource == "app_list":
            return _json(200, {"appList": self._list(query, request.key)})
        if resource != "app_contexts":
            return _json(200, self._availability(request))
        if not has_id:
            return await self._create(request)
        context = self.contexts.by_id.get(unquote(number))
        if context is None or context.owner != _owner(request) or context.expires < time.time():
            raise Problem(404, "there is no such context: it may have expired, or be another's")
        await (
            self._update(context, request) if method == b"PUT" else self.contexts.delete(context)
        )
        return Response(OK, status=204)

    def _apps(self, key: Key | None) -> dict[str, Json]:
        """A lambda whose name is too long for the standard is left out."""
        table = self._server.registry.table()
        offers = {offer.name: offer for computer in table for offer in computer.offers}
        apps = {}
        for name, offer in sorted(offers.items()):
            if len(name) <= messages.MAX_NAME and (key is None or allows(key, name)):
                deployed = self._store.lambdas.get(name)
                version = deployed.version[:SHOWN] if deployed and deployed.version else "0"
                memory = {"memory": -(-offer.footprint // 10**6)} if offer.footprint else {}
                apps[name] = {
                    **{"appDId": name, "appName": name, "appProvider": PROVIDER},
                    **{"appSoftVersion": version, "appDVersion": version},
                    "appDescription": f"The lambda {name}. POST its input to the referenceURI.",
                    "appCharcs": {"serviceCont": 0, **memory},
                }
        return apps

    def _locations(self) -> list[Json]:
        entrances = self._server.directory.entrances
        places = dict.fromkeys(each.location for each in entrances if each.urls)
        return [messages.area_around(place) for place in places if place]

    def _list(self, query: str, key: Key | None) -> list[Json]:
        filters = parse_qs(query, keep_blank_values=True)
        for name, values in filters.items():
            if name not in _FILTERS:
                raise EdgedError(f"the filters are {', '.join(_FILTERS)}, and not {quoted(name)}")
            if name == "serviceCont" and values not in (["0"], ["1"]):
                raise EdgedError("serviceCont is 0 or 1")
            if max(map(len, values)) > messages.MAX_NAME:
                raise EdgedError(f"{name} has at most {messages.MAX_NAME} characters")
        locations, listed = self._locations()[:8], []  # All of them for each would be too long.
        for app in self._apps(key).values():
            facts = app | {"vendorId": PROVIDER, "serviceCont": "0"}
            if all(facts[name] in values for name, values in filters.items()):
                info = app | ({"appLocation": locations} if locations else {})
                listed.append({"appInfo": info, "vendorSpecificExt": {"vendorId": PROVIDER}})
        return listed

    def _read(self, request: Request, check: messages.Check) -> Json:
        body = messages.read(bytes(request.input[: messages.MAX_BODY + 1]), check)
        if (name := body["appInfo"]["appName"]) not in self._apps(request.key):
            raise Problem(404, f"there is no application {quoted(name)}; app_list has them all")
        body["appInfo"].pop("appPackageSource", None)  # A device cannot deploy.
        return body

    def _availability(self, request: Request) -> Json:
        body = self._read(request, messages.AVAILABILITY)
        body["appInfo"]["availableLocations"] = [{"appLocation": at} for at in self._locations()]
        return body

    def _pointed(self, context: Context, request: Request) -> Context:
        """A copy, for where the device now says that it is."""
        assert request.http is not None
        seen = dict(http_headers.pairs(request.http.headers))
        context = replace(context, expires=time.time() + LIFETIME)
        context.address, context.scheme = seen[b"Address"].decode(), seen[b"Scheme"].decode()
        if len(context.instances) > MAX_INSTANCES or len(json.dumps(context.body)) > MAX_SIZE:
            raise Problem(
                403, f"a context has at most {MAX_INSTANCES} instances and {MAX_SIZE} bytes"
            )
        if "callbackReference" in context.body:
            try:
                self._sender.check(context.body["callbackReference"])
            except EdgedError as error:
                raise EdgedError(f"callbackReference: {error}") from None
        self.contexts.point(context)
        if not all(context.urls):
            raise Problem(403, "no dispatcher has an HTTP port that this device can reach")
        return context

    async def _create(self, request: Request) -> Response:
        body, owner = self._read(request, messages.CONTEXT), _owner(request)
        if len(self.contexts.by_id) >= MAX_CONTEXTS or (
            owner and self.contexts.counts[owner] >= MAX_OWN
        ):
            raise Problem(403, "there are too many contexts: delete some, or let them expire")
        context = self._pointed(Context(secrets.token_hex(16), owner, body, "", "", 0.0), request)
        context.told = context.urls
        self._store.open(create=True)
        await self.contexts.put(context)
        instances = [each | context.instance(n) for n, each in enumerate(context.instances)]
        info = body["appInfo"] | {"userAppInstanceInfo": instances}
        location = f"Location: {_ROOT}app_contexts/{context.id}\r\n".encode()
        return _json(201, body | {"contextId": context.id, "appInfo": info}, location)

    async def _update(self, context: Context, request: Request) -> None:
        body = messages.read(bytes(request.input[: messages.MAX_BODY + 1]), messages.CONTEXT)
        is_same = body["appInfo"]["appName"] == context.body["appInfo"]["appName"]
        if not is_same or body.get("contextId", context.id) != context.id:
            raise Problem(403, "only callbackReference and appLocation can be changed")
        await self.contexts.put(self._pointed(replace(context, body=body), request))


def _owner(request: Request) -> str:
    return request.key.digest if request.key else ""


def _json(status: int, value: Json, headers: bytes = b"") -> Response:
    body, headers = json.dumps(value).encode(), b"Content-Type: application/json\r\n" + headers
    return Response(OK, body, len(body), status=status, headers=headers)
