"""Who may ask: tokens, keys, and the origins of web pages."""

import re
from collections.abc import Collection
from http import HTTPStatus

from edged.calls import Code, Request, quoted
from edged.errors import EdgedError
from edged.net.http.answers import Answer, Refusal
from edged.net.http.parser import HttpRequest
from edged.net.wire.access import Tokens
from edged.net.wire.keys import KeyRefused, digest_of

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


def is_loopback(host: bytes) -> bool:
    """Of a host as a URL writes it, with or without a port."""
    return bool(_LOOPBACK.fullmatch(host))


class Admission:
    def __init__(self, tokens: Tokens, insecure: bool, origins: Collection[bytes]) -> None:
        self.origins = frozenset(origins)
        self._tokens = tokens
        self._insecure = insecure

    def admit(self, request: HttpRequest) -> None:
        """Raises Refusal. Takes edged's own token or key out of the request."""
        if request.admitted:
            return
        headers, tokens = request.headers, self._tokens
        if TOKEN_HEADER in headers:
            token: str | None = headers[TOKEN_HEADER].decode("latin-1").strip()
        else:
            token = _bearer(headers.get(b"authorization", b""))
        if token and tokens.is_key(token):
            try:
                request.key = tokens.keys.find(token)
            except KeyRefused as refused:
                raise _refusal(refused) from None
        elif tokens.required:
            if token is None:
                cause = 'this daemon needs a token: send "Authorization: Bearer TOKEN"'
                raise Refusal(Code.UNAUTHORIZED, cause)
            if not tokens.right_of(token):
                raise Refusal(Code.UNAUTHORIZED, "the token is wrong")
        elif b"origin" in headers and not (self._insecure or self._knows_page(request)):
            # Loopback keeps out other machines, but not the pages that a browser here has open.
            cause = (
                "a web page may call only a daemon that has --cors for it, a token or --insecure"
            )
            raise Refusal(Code.UNAUTHORIZED, cause, HTTPStatus.FORBIDDEN)
        if b"authorization" in headers:
            request.pairs = [pair for pair in request.pairs if not self._is_token(*pair)]
        request.admitted = True

    def check_key(self, request: HttpRequest, call: Request | None = None) -> None:
        """Raises Refusal. A request that repeats the last is admitted already, but needs this."""
        try:
            if request.key is not None and call is not None:
                self._tokens.keys.admit(request.key, call)
            elif request.key is not None:
                self._tokens.keys.check_valid(request.key)
        except KeyRefused as refused:
            raise _refusal(refused) from None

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
        return bool(self._listed_origin(request) or (is_own and is_loopback(host)))

    def _is_token(self, name: bytes, value: bytes) -> bool:
        if name.lower() != b"authorization":
            return False
        tokens, token = self._tokens, value.partition(b" ")[2].strip().decode("latin-1")
        if tokens.is_key(token):
            return digest_of(token) in tokens.keys.by_digest
        return tokens.required and bool(tokens.right_of(token))


def _bearer(authorization: bytes) -> str | None:
    scheme, _, token = authorization.decode("latin-1").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def _refusal(refused: KeyRefused) -> Refusal:
    advice = b"Retry-After: %d\r\n" % refused.retry_after if refused.retry_after else b""
    return Refusal(refused.code, str(refused), refused.status, advice)
