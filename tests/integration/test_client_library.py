import asyncio
import os
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from twisted.internet import reactor
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.task import deferLater
from twisted.trial.unittest import SynchronousTestCase

from edged import client as api
from edged.calls import Code, Response
from edged.client import AsyncClient, BlockingClient, Client
from edged.client.asyncio_io import connector
from edged.client.results import error_for
from edged.client.settings import Settings
from edged.errors import EdgedError
from tests.support.daemons import ECHO, DaemonTestCase, clean_environment, simulated, wait_until
from tests.support.remotes import certificates, dead_address

LONG = os.urandom(5_000_000)
CONFIG = simulated(600, name="endless") + ECHO


def on_a_loop(coroutine):
    """On a thread of its own, where no test runner has a loop."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, coroutine).result()


class Arguments(SynchronousTestCase):
    def test_every_code_has_its_exception(self):
        for code in set(Code) - {Code.OK, Code.CANCELLED}:
            error = error_for(Response(code, message="why", responder="who"), 7)
            self.assertIs(type(error), getattr(api, code.name.title().replace("_", "")))
            self.assertEqual((str(error), error.responder, error.call_id), ("why", "who", 7))

    def test_dispatchers_come_from_the_argument_the_environment_or_the_default(self):
        self.patch(os, "environ", {})
        self.assertEqual(Settings().addresses, ["127.0.0.1:6475"])
        os.environ["EDGED_DISPATCHER"] = "a:1, [::1]:2"
        self.assertEqual(Settings().addresses, ["a:1", "[::1]:2"])
        self.assertEqual(Settings(["b:1", "b:1"]).addresses, ["b:1"])

    def test_mistakes_are_named_at_once(self):
        for cause, addresses, options in [
            ("not an address", "nonsense", {}),
            ("empty", [], {}),
            ("timeout", "a:1", {"timeout": float("nan")}),
            ("choose", "a:1", {"choose": "best"}),
            ("--tls-ca", "a:1", {"tls_cert": __file__}),
            ("no PEM certificate", "a:1", {"tls_ca": __file__}),
            ("not an edged database", "a:1", {"db": __file__}),
        ]:
            for kind in (Client, BlockingClient):
                self.assertIn(cause, str(self.assertRaises(EdgedError, kind, addresses, **options)))
        for endpoint in ("tcp:a", "tcp:a:99999", "tls:a:1", "unix:"):
            self.assertRaises(EdgedError, connector, endpoint, None)


class AgainstDaemons(DaemonTestCase):
    def test_blocking(self):
        computer, db = self.computer("box", CONFIG), self.folder / "client.db"
        addresses = [dead_address(self), "tcp:{}:port={}".format(*computer.address.split(":"))]
        with BlockingClient(addresses, db=db, name="me") as client:
            inputs = [LONG, b"", *(b"%d" % number for number in range(200))]
            with ThreadPoolExecutor(8) as threads:
                results = list(threads.map(lambda data: client.call("echo", data), inputs))
            self.assertTrue([result.output for result in results] == inputs)
            self.assertEqual({(type(r.output), r.responder) for r in results}, {(bytes, "box")})
            self.assertApproximates(client.estimate("endless"), 600, 1)
            self.assertRaises(api.UnknownLambda, client.call, "other")
            self.assertRaises(api.UnknownLambda, client.call, "\udc80")
            self.assertRaises(TypeError, client.call, "echo", "text")
            self.assertRaises(api.BadInput, client.call, "echo", bytes(17 * 2**20))

            withdrawn = client.submit("endless")
            wait_until(lambda: computer.status()["in_flight"])
            withdrawn.cancel()
            wait_until(lambda: computer.status()["calls"].get("CANCELLED"))
            computer.signal(signal.SIGSTOP)
            self.assertRaises(api.DeadlineExceeded, client.call, "echo", timeout=0.05)
            left = client.submit("echo")
        self.assertRaises(api.Unavailable, left.result, 0)
        self.assertRaises(api.Unavailable, client.call, "echo")
        with closing(sqlite3.connect(db)) as connection:
            rows = connection.execute("SELECT code, call_id FROM calls WHERE client = 'me'")
            codes, ids = zip(*rows, strict=True)
        self.assertEqual(set(ids[:202]), {result.call_id for result in results})
        self.assertEqual(
            " ".join(codes[202:]),
            "UNKNOWN_LAMBDA BAD_INPUT CANCELLED DEADLINE_EXCEEDED UNAVAILABLE",
        )

    def test_asyncio_needs_no_reactor_and_records_without_close(self):
        path = self.folder / "socket"
        computer = self.computer("box", CONFIG, "--listen", f"unix:{path}")
        program = f"""
import asyncio, sys
from edged.client import AsyncClient
client = AsyncClient("unix:{path}", db="{self.folder}/client.db")
async def main():
    endless = asyncio.create_task(client.call("endless"))
    results = await asyncio.gather(*(client.call("echo", b"%d" % n) for n in range(3)))
    endless.cancel()
    await client.call("echo")
    print(*(result.output.decode() for result in results), endless.cancelled())
asyncio.run(main())
print({{"twisted.internet.reactor", "OpenSSL", "numpy"}} & set(sys.modules))
"""
        printed = subprocess.check_output([sys.executable, "-c", program], env=clean_environment())
        self.assertEqual(printed, b"0 1 2 True\nset()\n")
        computer.db = self.folder / "client.db"
        self.assertEqual(computer.query("SELECT count(*), sum(code = 'OK') FROM calls"), [(5, 4)])

    def test_an_async_client_refuses_a_second_loop(self):
        client = AsyncClient(dead_address(self))
        error = self.assertRaises(api.Unavailable, on_a_loop, client.call("echo"))
        self.assertIn("Connection refused", str(error))
        error = self.assertRaises(EdgedError, on_a_loop, client.call("echo"))
        self.assertIn("another event loop", str(error))

    def test_no_call_fails_while_dispatchers_freeze_drain_and_die(self):
        computer = self.computer("box", simulated(0.002, 8, extra="workers = 8"), wait=False)
        flags = "--computer", computer.address
        fronts = [self.dispatcher(*flags, name=f"d{n}", wait=False) for n in range(4)]
        for front in fronts:
            front.wait_started().wait_for_computers("box")
        with BlockingClient([front.address for front in fronts]) as client:
            client.call("work")
            for front, number in zip(fronts, ("SIGSTOP", "SIGTERM", "SIGKILL"), strict=False):
                futures = [client.submit("work") for _ in range(15)]
                front.signal(signal.Signals[number])
                futures += [client.submit("work") for _ in range(15)]
                self.assertEqual({future.result().responder for future in futures}, {"box"})
            self.assertGreater(fronts[-1].status()["calls"]["OK"], 0)

    def test_twisted_and_both_kinds_of_tls(self):
        ca, pair = certificates(self.folder, "ours")
        other_ca, other_pair = certificates(self.folder, "theirs")
        flags = "--tls-ca", ca, "--tls-cert", pair, "--tls-mutual"
        computer = self.computer("box", CONFIG, *flags, env={"EDGED_TOKEN": "secret"})
        good = {"token": "secret", "tls_ca": ca, "tls_cert": pair}
        refused = [
            (api.Unauthorized, "token is wrong", good | {"token": "guess"}),
            (api.Unavailable, "TLS failed", good | {"tls_ca": other_ca}),
            (api.Unavailable, "TLS", good | {"tls_cert": other_pair}),
            (api.Unavailable, "TLS", good | {"tls_cert": None}),
            (api.Unavailable, "TLS|not an edged", {}),
        ]
        with BlockingClient(computer.address, **good) as client:
            self.assertTrue(client.call("echo", LONG).output == LONG)
        for kind, cause, options in refused:
            with BlockingClient(computer.address, **options) as client:
                self.assertRegex(str(self.assertRaises(kind, client.call, "echo")), cause)

        async def on_the_reactor():
            async with Client(computer.address, **good) as client:
                endless = client.call("endless")
                self.assertTrue((await client.call("echo", bytearray(LONG))).output == LONG)
                endless.cancel()
                self.failureResultOf(endless, CancelledError)
                self.failureResultOf(client.call("echo", timeout=-1), EdgedError)
                self.assertGreaterEqual(await client.estimate("endless"), 600)
            for kind, cause, options in refused:
                async with Client(computer.address, **options) as client:
                    error = await self.assertFailure(client.call("echo"), kind)
                    self.assertRegex(str(error), cause)
            await deferLater(reactor, 0)  # The turn in which the last socket closes.

        return Deferred.fromCoroutine(on_the_reactor())
