"""Who may ask: tokens, and the origins of web pages."""

import re
from collections.abc import Collection
from http import HTTPStatus

from edged.calls import Code, quoted
from edged.errors import EdgedError
from edged.net.http.answers import Answer, Refusal
from edged.net.http.parser import HttpRequest
from edged.net.wire.access import Tokens

TOKEN_HEADER = b"x-edged-token"
_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://(\[[0-9a-f:.]+\]|[a-z0-9_.-]+)(:[0-9]{1,5})?")
_DEFAULT_PORT = re.compile(r"(?<=^http://)(.*):80$|(?<=^https://)(.*):443$")
_LOOPBACK = re.compile(rb"(localhost|127(\.[0-9]{1,3}){3}|\[::1\])(:[0-9]+)?")
_SHARING = b"Access-Control-Allow-Origin: %b\r\nAccess-Control-Expose-Headers: *\r\n"
_VARY = b"Vary: Origin\r\n"
_PREFLIGHT = (
    b"Access-Control-Allow-Methods: %b\r\nAccess-Control-Allow-Headers: %b\r\n"
    b"Access-Control-Allow-Private-Network: true\r\nAccess-Control-Max-Age: 600\r\n"
)


def parse_origin(text: str) -> bytes:
    """As a browser writes it."""
    origin = _DEFAULT_PORT.sub(r"\1\2", text.strip().lower().removesuffix("/"))
    if not _ORIGIN.fullmatch(origin):
        raise EdgedError(f"{quoted(text)} is not an origin: write https://HOST[:PORT], or *")
    return origin.encode()


class Admission:
    def __init__(self, tokens: Tokens, insecure: bool, origins: Collection[bytes]) -> None:
        self.origins = frozenset(origins)
        self._tokens = tokens if tokens.required else None
        self._insecure = insecure

    def admit(self, request: HttpRequest) -> None:
        """Raises Refusal. Takes edged's own token out of the request."""
        if request.admitted:
            return
        headers = request.headers
        if self._tokens is not None:
            name = TOKEN_HEADER if TOKEN_HEADER in headers else b"authorization"
            scheme, _, token = headers.get(name, b"").decode("latin-1").partition(" ")
            if name is TOKEN_HEADER:
                token = f"{scheme} {token}"
            elif scheme.lower() != "bearer":
                cause = 'this daemon needs a token: send "Authorization: Bearer TOKEN"'
                raise Refusal(Code.UNAUTHORIZED, cause)
            if not self._tokens.right_of(token.strip()):
                raise Refusal(Code.UNAUTHORIZED, "the token is wrong")
            request.pairs = [pair for pair in request.pairs if not self._is_token(*pair)]
        elif b"origin" in headers and not (self._insecure or self._knows_page(request)):
            # Loopback keeps out other machines, but not the pages that a browser here has open.
            cause = (
                "a web page may call only a daemon that has --cors for it, a token or --insecure"
            )
            raise Refusal(Code.UNAUTHORIZED, cause, HTTPStatus.FORBIDDEN)
        request.admitted = True

    def sharing(self, request: HttpRequest) -> bytes:
        """The lines that let the calling page read the answer."""
        origin = self._listed_origin(request)
        return _SHARING % origin + _VARY if origin else _VARY

    def preflight(self, request: HttpRequest) -> Answer | None:
        """A browser asks before it sends a token, so this needs none."""
        method = request.headers.get(b"access-control-request-method")
        if method is None or not self._listed_origin(request):
            return None
        names = request.headers.get(b"access-control-request-headers", b"")
        return Answer(HTTPStatus.NO_CONTENT, _PREFLIGHT % (method, names), b"", None)

    def _listed_origin(self, request: HttpRequest) -> bytes:
        origin = request.headers.get(b"origin", b"")
        return origin if origin in self.origins or b"*" in self.origins else b""

    def _knows_page(self, request: HttpRequest) -> bool:
        """A page that a lambda served is ours. Any other name could have been pointed at us."""
        host = request.headers.get(b"host", b"")
        is_own = request.headers[b"origin"].partition(b"://")[2] == host
        return bool(self._listed_origin(request) or (is_own and _LOOPBACK.fullmatch(host)))

    def _is_token(self, name: bytes, value: bytes) -> bool:
        assert self._tokens is not None
        if name.lower() == b"authorization":
            return bool(self._tokens.right_of(value.partition(b" ")[2].strip().decode("latin-1")))
        return False
