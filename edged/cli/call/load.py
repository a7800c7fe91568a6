"""`edged load`: a stream of calls, and the percentiles of their delay."""

import argparse
import gc
import math
import signal
import sys
import time
from random import Random
from typing import Any

from edged.calls import OK, Code, Response
from edged.calls.arrivals import KINDS
from edged.cli import flags
from edged.cli.call import load_summary
from edged.cli.call.load_generator import Generator, Load
from edged.client.core import Core, make_request
from edged.client.on_twisted import twisted_core
from edged.client.settings import LARGEST_FRAME, Settings
from edged.daemon.precise_clock import PreciseClock
from edged.errors import EdgedError
from edged.files import units
from edged.files.numerals import parse_number
from edged.files.output import to_json

DEFAULT_DURATION = 10.0
DEFAULT_SIZE = 100
OPEN_IN_FLIGHT = 4000  # Under what a dispatcher takes from one connection.
MAX_IN_FLIGHT = 100_000
MAX_RATE = 1e6
MAX_INPUT_BYTES = 2**30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    time_type = flags.checked(units.duration)
    add("name", metavar="NAME", help="the lambda")
    # With nargs="*", argparse would not take files that come after a flag.
    files = add("files", metavar="FILE", nargs="+", help="optional inputs, taken at random")
    files.required = False
    add(
        "--size",
        action="append",
        type=_size,
        help="or random bytes; may be repeated (default: 100)",
    )
    add("--rate", type=_rate, help="calls a second, in an open loop (default: a closed loop)")
    add("--arrivals", choices=KINDS, help="the gaps of an open loop (default: poisson)")
    add(
        "--in-flight",
        type=_count,
        metavar="N",
        help="calls at once: always, in a closed loop (default: 1), or at most, in an open one"
        f" (default: {OPEN_IN_FLIGHT})",
    )
    add("--pause", type=time_type, metavar="TIME", help="after each answer, in a closed loop")
    add("--duration", type=flags.period, metavar="TIME", help="(default: 10 s, without --calls)")
    add("--calls", type=_count, metavar="N", help="stop after so many")
    add("--warm-up", type=time_type, default=0.0, metavar="TIME", help="leave out the start")
    add("--seed", type=int, default=0, metavar="N", help="of arrivals and inputs (default: 0)")
    add("--allow-failures", action="store_true", help="exit with 0 even if calls fail")
    add("--json", action="store_true", help="print JSON, with times in seconds")
    flags.add_calling(parser)


def run(arguments: argparse.Namespace) -> int:
    from twisted.internet import reactor

    load = _load(arguments)
    settings = Settings(flags.dispatchers(arguments), **flags.calling_options(arguments))
    core = twisted_core(settings, reactor)
    generator = Generator(
        load, core.handler, PreciseClock(reactor, core.wire), core.record, core.name
    )
    session = _Session(reactor, core, generator, arguments.allow_failures)
    session.run()
    figures = load_summary.figures(generator, session.cpu_time, core)
    print(to_json(figures) if arguments.json else load_summary.as_text(figures))
    sys.stdout.flush()
    for warning in figures["warnings"]:
        print(f"edged: warning: {warning}", file=sys.stderr)
    histogram = generator.histogram
    if histogram.first_failure is not None and not arguments.allow_failures:
        first = _describe(histogram.first_failure)
        raise EdgedError(
            f"{histogram.failed} of {figures['calls']} calls failed, first with {first}"
        )
    return 0


class _Session:
    """A first signal ends the stream, and a second gives up on the calls in flight."""

    def __init__(self, reactor: Any, core: Core, generator: Generator, persists: bool) -> None:
        self.cpu_time = 0.0
        self._reactor = reactor
        self._core = core
        self._generator = generator
        self._persists = persists
        self._signals = 0
        self._fault: BaseException | None = None

    def run(self) -> None:
        # A dry call finds mistakes at once, and keeps connecting out of the first delay.
        trial = make_request(self._generator.load.name, b"", None, dry=True)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: self._reactor.callFromThread(self._signalled))
        self._reactor.callWhenRunning(self._core.handler.handle, trial, self._tried)
        self._reactor.run(installSignalHandlers=False)
        self._core.flush()
        if self._fault is not None:
            raise self._fault

    def _tried(self, response: Response) -> None:
        if self._signals:
            self._fault = KeyboardInterrupt()
        elif response.code not in (OK, Code.OVERLOADED) and not self._persists:
            self._fault = EdgedError(_describe(response))
        if self._fault is not None:
            self._reactor.stop()
            return
        self._core.open()
        gc.freeze()  # A full collection would otherwise walk every imported module, mid-call.
        self.cpu_time = -time.process_time()
        self._generator.start(self._finished)

    def _finished(self) -> None:
        self.cpu_time += time.process_time()
        self._reactor.stop()

    def _signalled(self) -> None:
        self._signals += 1
        if self._generator.started and self._signals == 1:
            self._generator.stop()
        else:
            self._core.handler.close()


def _describe(failure: Response) -> str:
    return flags.describe_failure(failure.code, failure.message, failure.responder)


def _load(arguments: argparse.Namespace) -> Load:
    is_open = arguments.rate is not None
    if arguments.arrivals and not is_open:
        raise EdgedError("--arrivals needs a --rate, in calls a second")
    if arguments.pause is not None and is_open:
        raise EdgedError("--pause is for a closed loop: leave out --rate")
    if (arguments.in_flight or 0) > MAX_IN_FLIGHT:
        raise EdgedError(f"--in-flight may be at most {MAX_IN_FLIGHT}")
    duration = arguments.duration or (math.inf if arguments.calls else DEFAULT_DURATION)
    if arguments.warm_up >= duration:
        raise EdgedError("--warm-up is part of --duration, so it must be shorter")
    return Load(
        arguments.name,
        _inputs(arguments),
        arrivals=(arguments.arrivals or "poisson") if is_open else "closed",
        rate=arguments.rate or 1.0,
        in_flight=arguments.in_flight or (OPEN_IN_FLIGHT if is_open else 1),
        pause=arguments.pause or 0.0,
        duration=duration,
        calls=arguments.calls or math.inf,
        warm_up=arguments.warm_up,
        seed=arguments.seed,
    )


def _inputs(arguments: argparse.Namespace) -> list[bytes]:
    if arguments.files and arguments.size:
        raise EdgedError("give files or --size, not both")
    inputs, total = [], 0
    random = Random(arguments.seed)
    for source in arguments.files or arguments.size or [DEFAULT_SIZE]:
        if arguments.files:
            data = flags.read_input(source)
        else:
            data = (random.randbytes(min(source, 2**20)) * (source // 2**20 + 1))[:source]
        inputs.append(data)
        if (total := total + len(data)) > MAX_INPUT_BYTES:
            raise EdgedError("the inputs are kept in memory, and together may have at most 1 GiB")
    return inputs


@flags.checked
def _size(text: str) -> int:
    if (size := units.size(text)) > LARGEST_FRAME:
        raise EdgedError("no daemon takes more than 1 GiB")
    return size


@flags.checked
def _rate(text: str) -> float:
    if not 1e-6 <= (rate := parse_number(text)) <= MAX_RATE:
        raise EdgedError(f"{text!r} is not from 0.000001 to {MAX_RATE:.0f} calls a second")
    return rate


@flags.checked
def _count(text: str) -> int:
    number = parse_number(text)
    if not 1 <= number < 2**53 or number != int(number):
        raise EdgedError(f"{text!r} is not a whole number from 1 up")
    return int(number)
