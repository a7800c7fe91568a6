"""The request that a function may take, and the response that it may return."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from edged.errors import BadInput
from edged.worker import standard

TYPE_CHECKING = False  # Importing `typing` would add a tenth to a cold start.
if TYPE_CHECKING:
    from typing import Any

    Pairs = Mapping[str, Any] | Iterable[tuple[str, Any]]


class Fields(Mapping[str, str]):
    """A query's values by name. Of a repeated name it gives the last, and `get_all` every one."""

    def __init__(self, pairs: Pairs = ()) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs.items() if hasattr(pairs, "items") else pairs:
            values = value if isinstance(value, (list, tuple)) else [value]
            self._values.setdefault(self._key(name), []).extend(map(str, values))

    def get_all(self, name: str) -> list[str]:
        return list(self._values.get(self._key(name), ()))

    def __getitem__(self, name: str) -> str:
        return self._values[self._key(name)][-1]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self))

    def _key(self, name: str) -> str:
        return name


class Headers(Fields):
    """Names match in any case, and the values of a repeated one are joined as HTTP has it."""

    def __getitem__(self, name: str) -> str:
        key = name.lower()
        return ("; " if key == "cookie" else ", ").join(self._values[key])

    def _key(self, name: str) -> str:
        return name.lower()


class Request:
    """A function gets one if its parameter is annotated with this class."""

    def __init__(
        self,
        body: bytes = b"",
        method: str = "POST",
        path: str = "/",
        query: Pairs = (),
        headers: Pairs = (),
    ) -> None:
        self.body = body
        self.method = method
        self.path = path
        self.query = Fields(query)
        self.headers = Headers(headers)

    def json(self) -> Any:
        """Raises BadInput if the body is not JSON."""
        json = standard.module("json")
        try:
            return json.loads(self.body)
        except (ValueError, RecursionError) as error:
            raise BadInput(f"the body is not JSON: {error}") from None

    def __repr__(self) -> str:
        return f"<edged.Request {self.method} {self.path}>"


class Response:
    """`body` is anything else that a function may return, a generator included."""

    def __init__(self, body: object = b"", status: int = 200, headers: Pairs | None = None) -> None:
        self.body = body
        self.status = status
        self.headers = {} if headers is None else headers

    def __repr__(self) -> str:
        return f"<edged.Response {self.status}>"
