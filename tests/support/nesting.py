"""Functions that call functions, as files for a computer or a deploy."""

APP = """
import asyncio, json, os, time
from concurrent.futures import ThreadPoolExecutor
import edged
from edged.client import CallError, Result

def upper(data):
    if data == b"bad":
        raise edged.BadInput("that is bad")
    return data.upper()

def forward(data):
    name, _, rest = data.partition(b" ")
    result = edged.call(name.decode(), rest)
    assert isinstance(result, Result)
    return result.output

def where(data):
    return edged.call(data.decode()).responder

def down(data):
    return b"x" + edged.call("down", str(int(data) - 1)).output if int(data) else b""

def endless(data):
    return edged.call("endless").output

def ping(data):
    return edged.call("pong", str(int(data) - 1)).output if int(data) else b"ping"

def pong(data):
    return edged.call("ping", str(int(data) - 1)).output if int(data) else b"pong"

async def adown(data):
    if int(data) % 2:  # It blocks the loop.
        return b"x" + edged.call("adown", str(int(data) - 1)).output
    return b"x" + (await edged.acall("adown", str(int(data) - 1))).output if int(data) else b""

def batched(inputs):
    return [result.output for result in edged.map("upper", inputs)]

def threads(data):
    with ThreadPoolExecutor(8) as pool:
        return b"".join(pool.map(lambda word: edged.call("upper", word).output, data.split()))

def fan(data):
    name, inputs, keep = json.loads(data)
    results = edged.map(name, inputs, return_exceptions=keep)
    return [type(r).__name__ if isinstance(r, CallError) else r.output.decode() for r in results]

async def afan(data):
    return b"".join(r.output for r in await edged.amap("upper", data.split()))

def seen(request: edged.Request):
    return {name: request.headers.get(name) for name in ("traceparent", "content-type")}

def json_to(data):
    return edged.call(data.decode(), {"a": 1}).output

waiting = most = 0
async def hold(data):
    global waiting, most
    if data == b"?":
        return [waiting, most]
    if data == b"bad":
        raise edged.BadInput("that is bad")
    waiting += 1
    most = max(most, waiting)
    try:
        await asyncio.sleep(float(data))
    finally:
        waiting -= 1
    return data
"""

SERVER = """
import os, urllib.error, urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        name, _, rest = self.rfile.read(int(self.headers["Content-Length"])).partition(b" ")
        body, status = os.environ["EDGED_URL"].encode(), 200
        if name:
            parent = {"X-Edged-Parent": self.headers["X-Edged-Parent"]} if rest else {}
            url = f"{os.environ['EDGED_URL']}/function/{name.decode()}"
            try:
                body = urllib.request.urlopen(urllib.request.Request(url, rest, parent)).read()
            except urllib.error.HTTPError as error:
                body, status = error.read(), error.code
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
"""
WEB = '[lambdas.web]\nkind = "server"\ncommand = ["python", "server.py"]\nworkers = 1\n'
FILES = {"app.py": APP, "server.py": SERVER}


def lambdas(*names, extra=""):
    """Each has one worker."""
    entry = '[lambdas.{0}]\nkind = "python"\ncallable = "app:{0}"\nworkers = 1\n{1}\n'
    return "".join(entry.format(name, extra) for name in names)
