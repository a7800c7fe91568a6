"""A client that checks every output against its input, until SIGTERM. It prints its tally."""

import argparse
import asyncio
import json
import signal
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from random import Random

from edged.client import AsyncClient, CallError, Failed
from tools.chaos.deploys import NAMES
from tools.chaos.lambdas import answer

# For each lambda, what an input can make it do.
WISHES = {
    "function": ("fork", "exit", "crash", "hang", "raise"),
    "batched": ("raise",),
    "streamed": ("exit", "crash", "raise"),
    "server": ("reset",),
}
_HARMLESS = ("plain", "fork")
_CALLERS = 2  # Of each lambda, beside the one that does harm.
_BETWEEN_HARMS = 0.7
_SIZES = (20, 21, 2000, 2001, 40_000, 40_001)


def verdict(wish: str, data: bytes, output: bytes, error: CallError | None, stream: bool) -> str:
    """What is in capitals breaks a promise."""
    expected = answer(data)
    if not expected.startswith(output) or (error is None and output != expected):
        return "WRONG OUTPUT"
    if wish not in _HARMLESS:
        return f"failed as it should after {wish}" if error else f"SUCCEEDED after {wish}"
    if error is None:
        return "right outputs" if wish == "plain" else f"right outputs after {wish}"
    # Once begun, a stream cannot move. A worker's own failure is no excuse.
    return "streams that broke" if stream and not isinstance(error, Failed) else "LOST"


class Checker:
    def __init__(self, client: AsyncClient, seed: int) -> None:
        self.histogram: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self.stopping = asyncio.Event()
        self._client = client
        self._random = Random(seed)

    async def keep_calling(self, name: str, wishes: Sequence[str], pause: float) -> None:
        while not self.stopping.is_set():
            for wish in wishes:
                await self._call(name, wish)
                await asyncio.sleep(pause)

    async def keep_calling_deployed(self, name: str, allowed: Path, pause: float) -> None:
        while not self.stopping.is_set():
            data, versions = self._random.randbytes(20), json.loads(allowed.read_text())[name]
            try:
                output = (await self._client.call(name, data)).output
            except CallError as error:
                outcome, example = "LOST", repr(error)
            else:
                versions += json.loads(allowed.read_text())[name]
                example = repr(output.removeprefix(answer(data)))
                right = output in (answer(data) + version.encode() for version in versions)
                outcome = (
                    "right outputs of deployed lambdas" if right else "WRONG VERSION OR OUTPUT"
                )
            self.histogram[outcome] += 1
            self.examples.setdefault(outcome, f"{name}: {example}")
            await asyncio.sleep(pause)

    async def _call(self, name: str, wish: str) -> None:
        data = f"{wish} ".encode() + self._random.randbytes(self._random.choice(_SIZES))
        stream = name in ("streamed", "server") and self._random.random() < 0.5
        output, error = b"", None
        try:
            if stream:
                async for chunk in self._client.stream(name, data):
                    output += chunk
            else:
                output = (await self._client.call(name, data)).output
        except CallError as failure:
            error = failure
        outcome = verdict(wish, data, output, error, stream)
        self.histogram[outcome] += 1
        self.histogram["streams"] += stream
        self.examples.setdefault(outcome, f"{name}, call {error and error.call_id}: {error!r}")


async def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--dispatcher", action="append")
    parser.add_argument("--pause", type=float)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--db")
    parser.add_argument("--allowed", type=Path)
    arguments = parser.parse_args()
    async with AsyncClient(arguments.dispatcher, db=arguments.db) as client:
        checker = Checker(client, arguments.seed)
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, checker.stopping.set)
        plain = [(name, ["plain"], arguments.pause) for name in WISHES] * _CALLERS
        harmful = [(name, wishes, _BETWEEN_HARMS) for name, wishes in WISHES.items()]
        await asyncio.gather(
            *(checker.keep_calling(*caller) for caller in plain + harmful),
            *(checker.keep_calling_deployed(n, arguments.allowed, arguments.pause) for n in NAMES),
        )
    calls = checker.histogram.total() - checker.histogram["streams"]
    print(json.dumps({"calls": calls, "tally": checker.histogram, "examples": checker.examples}))


if __name__ == "__main__":
    asyncio.run(main())
