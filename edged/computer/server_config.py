"""The tables of `http` and `server` lambdas."""

import shlex
from dataclasses import dataclass, field
from pathlib import Path

from edged.calls import DEFAULT_TIMEOUT
from edged.computer.env import Env, parse_env
from edged.deployment.models import read_models
from edged.errors import EdgedError
from edged.files.settings import Section, as_text
from edged.net.http.url import Url, parse_url

HTTP_WORKERS = 8
# A server has a queue of its own, and an open stream is a call at work for as long as it lasts.
SERVER_WORKERS = 4096
MAX_WORKERS = 16384
START_TIMEOUT = 60.0  # Of a function too. A large import from a slow disk takes much of it.
MODEL_START_TIMEOUT = 3600.0  # A model's first start may download its weights.

_COMMON_KEYS = ("kind", "url", "workers", "timeout", "retry", "hedge")
_COMMAND_KEYS = ("command", "ready", "start_timeout", "env")


@dataclass(frozen=True, slots=True)
class HttpLambda:
    url: Url
    workers: int = HTTP_WORKERS
    timeout: float = DEFAULT_TIMEOUT
    retry: bool = True
    hedge: bool = False


@dataclass(frozen=True, slots=True)
class Command:
    arguments: tuple[str, ...] = field(repr=False)
    folder: Path
    ready: bytes = b""  # A target to get. Without one, a server is ready once its port accepts.
    start_timeout: float = START_TIMEOUT
    env: Env = field(default_factory=Env)


@dataclass(frozen=True, slots=True)
class ServerLambda:
    server: Url | Command
    workers: int = SERVER_WORKERS
    timeout: float = DEFAULT_TIMEOUT
    retry: bool = True
    hedge: bool = False
    callers_host: bool = True  # Whether the server sees the caller's Host header, or its own.
    rewrite_redirects: bool = False
    models: tuple[str, ...] = ()


def read_start_timeout(section: Section) -> float:
    default = MODEL_START_TIMEOUT if read_models(section) else START_TIMEOUT
    return section.duration("start_timeout", default, positive=True)


def parse_http(section: Section) -> HttpLambda:
    section.allow(*_COMMON_KEYS)
    return HttpLambda(_url(section), *_common(section, HTTP_WORKERS))


def parse_server(section: Section) -> ServerLambda:
    section.allow(*_COMMON_KEYS, *_COMMAND_KEYS, "host", "rewrite_redirects", "models")
    if ("url" in section) == ("command" in section):
        raise section.error("write either command, to start a server, or url, for one that runs")
    server: Url | Command
    if "url" in section:
        for key in _COMMAND_KEYS:
            if key in section:
                raise section.error("it is for a server that is started with command", key)
        server = _url(section)
    else:
        server = Command(
            section.get("command", _arguments),
            section.folder,
            section.get("ready", _target, b""),
            read_start_timeout(section),
            parse_env(section),
        )
    default = "server" if isinstance(server, Url) and server.is_named else "caller"
    return ServerLambda(
        server,
        *_common(section, SERVER_WORKERS),
        callers_host=section.choice("host", ("caller", "server"), default) == "caller",
        rewrite_redirects=section.boolean("rewrite_redirects", False),
        models=read_models(section),
    )


def _common(section: Section, workers: int) -> tuple[int, float, bool, bool]:
    return (
        section.integer("workers", workers, minimum=1, maximum=MAX_WORKERS),
        section.duration("timeout", DEFAULT_TIMEOUT, positive=True),
        section.boolean("retry", True),
        section.boolean("hedge", False),
    )


def _url(section: Section) -> Url:
    return section.get("url", lambda value: parse_url(as_text(value)))


def _arguments(value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        try:
            value = shlex.split(value)
        except ValueError as error:
            raise EdgedError(str(error).lower()) from None
    if not (isinstance(value, list) and value and all(type(word) in (str, int) for word in value)):
        raise EdgedError('expected a list of words, as in ["uvicorn", "app:app", "--port={port}"]')
    words = tuple(map(str, value))
    if not words[0] or any("\0" in word for word in words):
        raise EdgedError("the first word must name a program, and no word may hold a zero byte")
    return words


def _target(value: object) -> bytes:
    text = as_text(value).strip()
    if not text.startswith("/"):
        raise EdgedError('expected a path, as in "/health"')
    return parse_url(f"http://server{text}").target()
