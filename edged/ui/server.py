"""Serves the page's files, and the controller's operations as POST /api/NAME."""

import hashlib
import io
import json
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from http import HTTPStatus
from pathlib import Path
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.web import http

from edged.daemon.base import Daemon, log
from edged.errors import EdgedError
from edged.files.settings import Section
from edged.net.http.admission import is_loopback
from edged.net.wire.access import Right
from edged.net.wire.control import MAX_MESSAGE, Report, cause_of
from edged.net.wire.operations import Invocation, Json, parse_object
from edged.ui.sessions import Sessions
from edged.ui.watching import watch

MAX_CONNECTIONS = 128
_MAX_STRANGERS_BODY = 4096
_IDLE_TIME = 60
_STATIC = Path(__file__).with_name("static")
_LINES = "application/x-ndjson"
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_TYPES |= {".svg": "image/svg+xml", ".txt": "text/plain"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self';"
    " img-src 'self' blob:; connect-src 'self'; base-uri 'none'; form-action 'none';"
    " frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Refused(EdgedError):
    def __init__(self, status: HTTPStatus, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class Site:
    def __init__(
        self, daemon: Daemon, sessions: Sessions, needs_sign_in: Callable[[], bool], local: bool
    ) -> None:
        self.daemon = daemon
        self.sessions = sessions
        self.needs_sign_in = needs_sign_in
        self.local = local
        self.connections: set[Connection] = set()

    def buildProtocol(self, address: object) -> "Connection | None":
        return Connection(self) if len(self.connections) < MAX_CONNECTIONS else None

    def close_all(self) -> None:
        for connection in list(self.connections):
            connection.forceAbortClient()

    def actor_of(self, token: str) -> str:
        if actor := self.sessions.actor_of(token):
            return actor
        if self.daemon.tokens.right_of(token) is Right.DEPLOY:
            return "the holder of the deploy token"
        if self.needs_sign_in():
            raise Refused(HTTPStatus.UNAUTHORIZED, "sign in with the link that `edged ui` prints")
        return "the web page"


class Connection(http.HTTPChannel):
    timeOut: Any = _IDLE_TIME

    def __init__(self, site: Site) -> None:
        super().__init__()
        self.site = site
        self.requestFactory: Any = Exchange

    def connectionMade(self) -> None:
        super().connectionMade()
        self.site.connections.add(self)

    def connectionLost(self, reason: Any = None) -> None:
        self.site.connections.discard(self)
        super().connectionLost(reason)


class Exchange(http.Request):
    """One request. It is also a producer, to learn when its reader falls behind."""

    content: Any

    def __init__(self, channel: Any, queued: object = None) -> None:
        super().__init__(channel, parsePOSTFormSubmission=False)
        self._site: Site = channel.site
        self._room = _MAX_STRANGERS_BODY
        self._paused = self._gone = False

    def gotLength(self, length: int | None) -> None:
        self.content = io.BytesIO()
        with suppress(Refused):
            self._check_origin()
            self._actor()
            self._room = MAX_MESSAGE

    def handleContentChunk(self, data: bytes) -> None:
        self._room -= len(data)
        if self._room >= 0:
            self.content.write(data)

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False

    def stopProducing(self) -> None:
        self._gone = True

    def process(self) -> None:
        for name, value in _HEADERS.items():
            self.setHeader(name, value)
        self.registerProducer(self, True)
        ended, work = self.notifyFinish(), Deferred.fromCoroutine(self._serve())

        def hang_up(reason: object) -> None:
            self._gone = True
            work.cancel()

        ended.addErrback(hang_up)

    async def _serve(self) -> None:
        try:
            self._check_origin()
            path = self.path.decode("latin-1")
            if path.startswith("/api/"):
                result = await self._operate(path.removeprefix("/api/"))
                self._send({"result": result} if self._takes_lines else result)
            else:
                self._send_file(path)
        except CancelledError:
            pass
        except (EdgedError, OSError) as error:
            self._fail(getattr(error, "status", HTTPStatus.BAD_REQUEST), cause_of(error))
        except Exception:
            log.failure("a request to the web page failed")
            self._fail(HTTPStatus.INTERNAL_SERVER_ERROR, "an internal error; see the log")
        if not self._gone:
            self.unregisterProducer()
            self.finish()

    def _check_origin(self) -> None:
        """Any site can point its own name at loopback. With TLS, the certificate stops that."""
        host, scheme = self._header("host"), "http" if self._site.local else "https"
        if self._site.local and not is_loopback(host.encode()):
            raise Refused(HTTPStatus.FORBIDDEN, "open this page as localhost or 127.0.0.1")
        if self._header("origin") not in ("", f"{scheme}://{host}"):
            raise Refused(HTTPStatus.FORBIDDEN, "pages of other origins may not ask here")

    async def _operate(self, name: str) -> Json:
        site = self._site
        if self.method != b"POST":
            self.setHeader("Allow", "POST")
            raise Refused(HTTPStatus.METHOD_NOT_ALLOWED, "use POST here")
        if name != "sign-in":
            self._actor()
        if self._room < 0:
            cause = f"a request is at most {MAX_MESSAGE // 2**20} MiB"
            raise Refused(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, cause)
        if self._header("content-type").partition(";")[0].strip().lower() != "application/json":
            # No form can send this type, and a foreign script must first ask if it may.
            raise Refused(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send Content-Type: application/json")
        arguments = Section(parse_object(self.content.getvalue() or b"{}"), "")
        if name == "sign-in":
            return {"token": await site.sessions.sign_in(arguments.text("code"))}
        if name == "sign-out":
            await site.sessions.sign_out(self._token)
            return {}
        if name == "watch":
            await watch(arguments, self._run, self._push, lambda: self._paused, site.daemon.reactor)
        return await self._run(name, arguments, self._report)

    async def _run(self, name: str, arguments: Section, report: Report = len) -> Json:
        operations = self._site.daemon.operations
        if name not in operations or operations.right_for(name) not in (Right.CLIENT, Right.DEPLOY):
            raise Refused(HTTPStatus.NOT_FOUND, f"the controller has no operation {name[:80]!r}")
        return await operations.run(name, Invocation(self._actor(), arguments, report))

    def _push(self, line: Json) -> int:
        self._actor()  # A session that ends takes its updates with it.
        return self._send(line)

    def _report(self, progress: str) -> None:
        if self._takes_lines:
            self._send({"progress": progress})

    def _fail(self, status: HTTPStatus, cause: str) -> None:
        if not self.startedWriting:
            self.setResponseCode(status)
        self._send({"error": cause, "status": status})

    def _send(self, value: Json) -> int:
        if not self.startedWriting:
            self.setHeader("Content-Type", _LINES if self._takes_lines else "application/json")
            self.setHeader("Cache-Control", "no-store")
        line = json.dumps(value, separators=(",", ":")).encode() + b"\n"
        if not self._gone:
            self.write(line)
        return len(line)

    def _send_file(self, path: str) -> None:
        found = _files().get("/index.html" if path == "/" else path)
        if found is None or self.method not in (b"GET", b"HEAD"):
            raise Refused(HTTPStatus.NOT_FOUND, "there is only the page at /, and POST /api/NAME")
        kind, content, tag = found
        self.setHeader("Content-Type", f"{kind}; charset=utf-8")
        self.setHeader("Cache-Control", "no-cache")
        if self.setETag(tag) != http.CACHED:
            self.setHeader("Content-Length", str(len(content)))
            self.write(content)

    def _actor(self) -> str:
        return self._site.actor_of(self._token)

    @property
    def _token(self) -> str:
        return self._header("authorization").partition(" ")[2].strip()

    @property
    def _takes_lines(self) -> bool:
        return _LINES in self._header("accept")

    def _header(self, name: str) -> str:
        return (self.getHeader(name.encode()) or b"").decode("latin-1")


@cache
def _files() -> dict[str, tuple[str, bytes, bytes]]:
    """Each one's type, content and entity tag. No request names a path on the disk."""
    files = {}
    for path in _STATIC.rglob("*"):
        if kind := _TYPES.get(path.suffix):
            content = path.read_bytes()
            tag = f'"{hashlib.sha256(content).hexdigest()[:16]}"'.encode()
            files[f"/{path.relative_to(_STATIC)}"] = kind, content, tag
    return files
