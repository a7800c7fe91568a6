"""A computer's configuration: its processor, its lambdas and the bounds of their queues."""

import math
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from edged.calls import DEFAULT_TIMEOUT
from edged.computer.env import Env, parse_env
from edged.computer.server_config import (
    START_TIMEOUT,
    HttpLambda,
    ServerLambda,
    parse_http,
    parse_server,
    read_start_timeout,
)
from edged.deployment.manifest import lambda_tables
from edged.deployment.models import read_models
from edged.errors import EdgedError
from edged.files import units
from edged.files.settings import Section, as_number, as_text, load_toml, within
from edged.files.text import StrPath
from edged.placement.settings import Capacity, parse_capacity
from edged.system.memory import usable_memory

MAX_REAL_WORKERS = 1024
MAX_SIMULATED_WORKERS = 1_000_000
MAX_CALLS_A_WORKER = 4096
CONCURRENCY = 1024

_COMMON_KEYS = ("kind", "retry", "hedge")


@dataclass(frozen=True, slots=True)
class Linear:
    """A quantity that grows with the bytes of the input."""

    offset: float = 0.0
    slope: float = 0.0

    def __call__(self, size: float) -> float:
        return self.offset + self.slope * size


@dataclass(frozen=True, slots=True)
class ProcessorConfig:
    cores: int
    speed: float  # Operations a second, on each core.
    memory: float = math.inf


@dataclass(frozen=True, slots=True)
class Stall:
    """A share of executions, chosen independently, needs `factor` times the operations."""

    share: float = 0.0
    factor: float = 1.0


@dataclass(frozen=True, slots=True)
class SimulatedLambda:
    workers: int
    operations: Linear
    memory: Linear = Linear()
    output: Linear = Linear()
    noise: float = 0.0  # The coefficient of variation of a lognormal factor on the operations.
    retry: bool = True
    hedge: bool = False
    stall: Stall = Stall()


@dataclass(frozen=True, slots=True)
class EchoLambda:
    retry: bool = True
    hedge: bool = False


@dataclass(frozen=True, slots=True)
class ImageLambda:
    kind: Literal["faces", "eyes"]
    workers: int | None = None  # By default, one for each core that the computer may use.
    model: Path | None = None  # YuNet, in place of the cascades.
    retry: bool = True
    start_timeout: float = START_TIMEOUT
    hedge: bool = False


@dataclass(frozen=True, slots=True)
class PythonLambda:
    callable: str  # "module:function"
    workers: int | None = None  # As in ImageLambda.
    timeout: float = DEFAULT_TIMEOUT
    retry: bool = True
    search_path: tuple[Path, ...] = ()  # Where the module is looked for first.
    start_timeout: float = START_TIMEOUT
    batch: int = 0  # The most inputs in a list; 0 if the function takes one by itself.
    concurrency: int = CONCURRENCY  # Calls at once in each worker, if the function is async.
    error_text: bool = False  # Whether callers see the text of an exception.
    env: Env = field(default_factory=Env)
    hedge: bool = False
    models: tuple[str, ...] = ()


RealLambda = ImageLambda | PythonLambda | HttpLambda | ServerLambda
LambdaConfig = SimulatedLambda | EchoLambda | RealLambda


@dataclass(frozen=True, slots=True)
class QueueConfig:
    calls: int = 2000
    bytes: int = 64 * 2**20
    wait: float = 3.0
    fair: bool = True  # Whether a client with many calls waiting is queued fairly with the others.


@dataclass(frozen=True, slots=True)
class ComputerConfig:
    processor: ProcessorConfig | None
    lambdas: Mapping[str, LambdaConfig]
    cores: float | None = None  # The real cores that real lambdas may use.
    seed: int = 0
    queue: QueueConfig = QueueConfig()
    deployed: Capacity | None = None


def load_config(path: StrPath | None, **overrides: object) -> ComputerConfig:
    """With no file there is only an echo. `overrides` replace keys of `[deployed]`."""
    top = load_toml(path) if path else Section({"lambdas": {"echo": {"kind": "echo"}}}, "flags")
    if overrides:
        written = top.section("deployed").table
        if overrides.get("memory") == "auto":
            overrides["memory"] = written.get("memory", usable_memory() // 2)
        top = Section({**top.table, "deployed": {**written, **overrides}}, top.file)
    return parse_config(top)


def parse_config(section: Section) -> ComputerConfig:
    section.allow("cores", "processor", "lambdas", "queue", "deployed")
    processor = _processor(section.section("processor")) if "processor" in section else None
    deployed = parse_capacity(section.section("deployed")) if "deployed" in section else None
    tables = lambda_tables(section, required=deployed is None)
    return ComputerConfig(
        processor=processor,
        lambdas={name: parse_lambda(table, processor) for name, table in tables.items()},
        cores=section.number("cores", None, positive=True),
        seed=section.section("processor").integer("seed", 0, minimum=0),
        queue=_queue(section.section("queue")),
        deployed=deployed,
    )


def _processor(section: Section) -> ProcessorConfig:
    section.allow("cores", "speed", "memory", "seed")
    return ProcessorConfig(
        cores=section.integer("cores", minimum=1, maximum=MAX_SIMULATED_WORKERS),
        speed=section.number("speed", positive=True),
        memory=section.size("memory", math.inf, positive=True),
    )


def _queue(section: Section) -> QueueConfig:
    section.allow("calls", "bytes", "wait", "fair")
    default = QueueConfig()
    return QueueConfig(
        calls=section.integer("calls", default.calls, minimum=1),
        bytes=section.size("bytes", default.bytes, positive=True),
        wait=section.duration("wait", default.wait, positive=True),
        fair=section.boolean("fair", default.fair),
    )


def parse_lambda(section: Section, processor: ProcessorConfig | None) -> LambdaConfig:
    kind = section.choice(
        "kind", ("simulated", "echo", "faces", "eyes", "python", "http", "server")
    )
    if kind in ("http", "server"):
        return parse_http(section) if kind == "http" else parse_server(section)
    retry, hedge = section.boolean("retry", True), section.boolean("hedge", False)
    if kind == "simulated":
        return _simulated(section, processor, retry, hedge)
    if kind == "echo":
        section.allow(*_COMMON_KEYS)
        return EchoLambda(retry, hedge)
    workers = section.integer("workers", None, minimum=1, maximum=MAX_REAL_WORKERS)
    start_timeout = read_start_timeout(section)
    if kind == "python":
        return _python(section, workers, retry, hedge, start_timeout)
    section.allow(*_COMMON_KEYS, "workers", "model", "start_timeout")
    model = section.file_path("model", None)
    return ImageLambda(
        "faces" if kind == "faces" else "eyes", workers, model, retry, start_timeout, hedge
    )


def _python(
    section: Section, workers: int | None, retry: bool, hedge: bool, start: float
) -> PythonLambda:
    section.allow(
        *(*_COMMON_KEYS, "callable", "workers", "timeout", "start_timeout"),
        *("batch", "concurrency", "error_text", "env", "models"),
    )
    if "batch" in section and "concurrency" in section:
        raise section.error("a worker runs one batch at a time, so leave this out", "concurrency")
    return PythonLambda(
        section.get("callable", _callable),
        workers,
        section.duration("timeout", DEFAULT_TIMEOUT, positive=True),
        retry,
        (section.folder, Path.cwd()),
        start,
        section.integer("batch", 0, minimum=1, maximum=MAX_CALLS_A_WORKER),
        section.integer("concurrency", CONCURRENCY, minimum=1, maximum=MAX_CALLS_A_WORKER),
        section.boolean("error_text", False),
        parse_env(section),
        hedge,
        read_models(section),
    )


def _simulated(
    section: Section, processor: ProcessorConfig | None, retry: bool, hedge: bool
) -> SimulatedLambda:
    section.allow(*_COMMON_KEYS, "workers", "operations", "memory", "output", "noise", "stall")
    if processor is None:
        raise section.error("a simulated lambda needs a [processor] table, with cores and speed")
    if "operations" not in section:
        raise section.error("missing; write { offset = ..., slope = ... }", "operations")
    return SimulatedLambda(
        workers=section.integer(
            "workers", processor.cores, minimum=1, maximum=MAX_SIMULATED_WORKERS
        ),
        operations=_linear(section, "operations", lambda value: within(as_number(value), 0)),
        memory=_linear(section, "memory", units.size),
        output=_linear(section, "output", units.size),
        noise=section.number("noise", 0.0, minimum=0, maximum=100),
        retry=retry,
        hedge=hedge,
        stall=_stall(section.section("stall")) if "stall" in section else Stall(),
    )


def _stall(section: Section) -> Stall:
    section.allow("share", "factor")
    return Stall(
        section.number("share", minimum=0, maximum=1),
        section.number("factor", minimum=1, maximum=1e9),
    )


def _linear(parent: Section, key: str, amount: Callable[[Any], float]) -> Linear:
    """A table of offset and slope, or just the offset."""
    if not isinstance(parent.table.get(key), dict):
        return Linear(parent.get(key, amount, 0.0))
    section = parent.section(key).allow("offset", "slope")
    return Linear(section.get("offset", amount, 0.0), section.number("slope", 0.0, minimum=0))


def _callable(value: object) -> str:
    text = as_text(value).strip()
    module, _, attribute = text.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{attribute}".split(".")):
        raise EdgedError(f'{reprlib.repr(text)} is not of the form "module:function"')
    return text
