"""WebSockets and large uploads, through a hub to a real server on an outbound link."""

import contextlib
import hashlib
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import requests
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from tests.support.daemons import PATIENCE, wait_until
from tests.support.deployments import python, write
from tests.support.hub import HubTestCase

SERVER = """
import asyncio, hashlib
from fastapi import FastAPI, Request, WebSocket, WebSocketDisconnect

app, closes = FastAPI(), []

@app.websocket("/ws")
async def echo(socket: WebSocket):
    await socket.accept(subprotocol=(socket.scope["subprotocols"] or [None])[-1])
    while (message := await socket.receive())["type"] == "websocket.receive":
        if message.get("text") == "close":
            return await socket.close(4001, "as asked")
        while message.get("text") == "flood":
            await socket.send_bytes(bytes(100_000))
        if message.get("text") == "deaf":
            await asyncio.sleep(1000)
        await socket.send(message | {"type": "websocket.send"})
    closes.append(message["code"])

@app.get("/closes")
def get_closes():
    return closes

@app.post("/digest")
async def digest(request: Request):
    hashed = hashlib.sha256()
    async for chunk in request.stream():
        hashed.update(chunk)
    return hashed.hexdigest()
"""
COMMAND = [sys.executable, "-m", "uvicorn", "server:app", "--port={port}", "--no-access-log"]
FAR = 'needs = ["far"]\ntimeout = 3'
APP = {
    "edged.toml": f'[lambdas.s]\nkind = "server"\ncommand = {COMMAND}\n{FAR}\n' + python("f", FAR),
    "server.py": SERVER,
    "app.py": "import hashlib\ndef f(data):\n    return hashlib.sha256(data).hexdigest()\n",
}
BLOCK = bytes(range(256)) * 4096
BLOCKS = 120  # Well over what a daemon may grow by.
DIGEST = hashlib.sha256(BLOCK * BLOCKS).hexdigest()


class Sized:
    def __len__(self):
        return len(BLOCK) * BLOCKS

    def __iter__(self):
        return iter([BLOCK] * BLOCKS)


class Inflows(HubTestCase):
    def start(self, *flags):
        self.fleet.start(*flags)
        self.far = self.fleet.join("far", "--outbound", "--label=far")
        self.hub.edged("deploy", write(self.folder / "app", APP))
        self.url = f"http://{self.at['http']}"
        self.http = self.enterContext(requests.Session())
        self.http.trust_env = False

    def connect(self, path="s/ws", **how):
        url = f"ws://{self.at['http']}/function/{path}"
        return self.enterContext(
            connect(url, proxy=None, compression=None, close_timeout=0.2, **how)
        )

    def close_of(self, socket):
        closed = self.assertRaises(ConnectionClosed, socket.recv, PATIENCE)
        return closed.rcvd and closed.rcvd.code

    @contextlib.contextmanager
    def small_daemons(self):
        def peaks():
            files = (f"/proc/{box.pid}/status" for box in (self.hub, self.far))
            return [int(open(file).read().split("VmHWM:")[1].split()[0]) for file in files]

        before = peaks()
        yield
        self.assertLess(max(b - a for a, b in zip(before, peaks(), strict=True)), 50_000)

    def test_a_websocket_passes_whole_and_is_closed_properly(self):
        self.start()
        idle, socket = self.connect(), self.connect(subprotocols=["a", "b"], max_size=None)
        self.assertEqual(socket.subprotocol, "b")
        for message in ("héllo", b"\0\xff", BLOCK * 3):
            socket.send(message)
            self.assertEqual(socket.recv(PATIENCE), message)
        self.assertTrue(socket.ping(b"there?").wait(PATIENCE))
        socket.send("close")
        self.assertEqual(self.close_of(socket), 4001)
        self.connect().close(4002)
        wait_until(lambda: self.http.get(f"{self.url}/function/s/closes").json() == [4002])

        def status(path, **how):
            return self.assertRaises(InvalidStatus, self.connect, path, **how).response.status_code

        key = {"Authorization": f"Bearer {self.hub.edged('keys', 'create', 'k', '--lambda=f')}"}
        self.assertEqual([status("s/none"), status("f"), status("none")], [403, 400, 400])
        self.assertEqual(status("s/ws", origin="https://other.example"), 403)
        self.assertEqual(status("s/ws", additional_headers=key), 403)

        with self.small_daemons():
            flooded, deaf = self.connect(), self.connect()
            flooded.send("flood")
            deaf.send("deaf")
            pushing = threading.Thread(target=self.push, args=[deaf], daemon=True)
            pushing.start()
            pushing.join(2)
            self.assertTrue(pushing.is_alive())
        flooded.socket.close()
        deaf.socket.shutdown(2)

        idle.send("still here")
        self.assertEqual(idle.recv(PATIENCE), "still here")
        with ThreadPoolExecutor() as pool:
            drained = pool.submit(self.hub.edged, "machines", "drain", "far")
            self.assertEqual(self.close_of(idle), 1001)
            drained.result()
        self.hub.edged("machines", "resume", "far")
        wait_until(lambda: self.http.get(f"{self.url}/function/s/closes").ok)
        lost = self.connect()
        self.far.kill()
        self.assertEqual(self.close_of(lost), 1011)
        with contextlib.closing(sqlite3.connect(self.hub.state / "dispatcher.db")) as db:
            [(longest,)] = db.execute("SELECT max(delay) FROM dispatches WHERE code = 'OK'")
        self.assertLess(longest, 10)  # The handshake's, and not the ten seconds of the drain.

    def push(self, socket):
        with contextlib.suppress(ConnectionClosed):
            for _ in range(1000):
                socket.send(BLOCK)

    def test_a_large_body_reaches_a_server_or_a_job_in_little_memory(self):
        self.start("--max-upload=150MB")
        post = self.http.post
        with self.small_daemons():
            for body in (Sized(), iter(Sized())):
                self.assertEqual(post(f"{self.url}/function/s/digest", body).json(), DIGEST)
            for path, body in ("s/digest", Sized()), ("f", iter(Sized())):
                job = post(f"{self.url}/async-function/{path}", body).headers["Location"]
                result = self.http.get(f"{self.url}{job}/result?wait=60s")
                self.assertEqual(result.text.strip('"'), DIGEST)
        files = [
            self.hub.state / "dispatcher.db.jobs-inputs",
            self.far.state / "computer.db.deployed",
        ]
        wait_until(lambda: not [*files[0].iterdir(), *files[1].glob("*.inputs/*")])

        def refusal(path, length):
            """It comes before any of the body is sent."""
            peer = self.peer(type("At", (), {"address": self.at["http"]}))
            head = f"POST /function/{path} HTTP/1.1\r\nHost: h\r\nContent-Length: {length}\r\n"
            peer.socket.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
            return peer.socket.recv(4096).decode()

        self.assertRegex(refusal("s/digest", 10**9), "(?s)^HTTP/1.1 413.*--max-upload")
        self.assertRegex(refusal("f", 10**8), "(?s)^HTTP/1.1 413.*--max-frame")
        self.assertRegex(refusal("s/digest", 10**8), "^HTTP/1.1 100 Continue")
        self.assertEqual(
            post(f"{self.url}/function/s/digest", iter([BLOCK] * 150)).status_code, 413
        )
