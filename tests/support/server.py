"""An HTTP server that tells what it was sent, or misbehaves on request. Run it with a port."""

import contextlib
import json
import os
import socket
import struct
import subprocess
import sys
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

counts = Counter()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __getattr__(self, name):
        if not name.startswith("do_"):
            raise AttributeError(name)
        return self.serve

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def serve(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        action = self.path.strip("/") or self.body.decode("latin-1")
        getattr(self, f"on_{action}", self.tell)()

    def tell(self, status=200):
        told = {
            "method": self.command,
            "target": self.requestline.split()[1],
            "headers": self.headers.items(),
            "body": self.body.hex(),
            "pid": os.getpid(),
            "env": dict(os.environ),
            "folder": os.getcwd(),
            "counts": counts,
        }
        body = json.dumps(told).encode()
        head = b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n" % (status, len(body))
        self.wfile.write(head + body * (self.command != "HEAD"))

    def on_status(self):
        counts["status"] += 1
        self.tell(int(os.environ.get("STATUS") or self.body))

    def on_ready(self):
        self.tell(503 if os.path.exists("loading") else 200)

    def on_raw(self):
        """The body is the whole answer."""
        self.wfile.write(self.body)
        self.close_connection = "X-Then" in self.headers
        if self.headers.get("X-Then") == "reset":
            time.sleep(0.05)
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            os.close(self.connection.detach())

    def on_events(self):
        """So many, with a pause after each."""
        self.stream(b"data: %d\n\n" % number for number in self.slowly(int(self.body or 600)))

    def on_flood(self):
        self.stream(bytes(2**16) for _ in range(2**12))

    def on_helper(self):
        counts["helper"] = subprocess.Popen(["sleep", "120"], start_new_session=True).pid
        self.tell()

    def on_deaf(self):
        self.tell()
        self.close_connection = True
        self.server.shutdown()

    def on_hang(self):
        self.rfile.read(1)

    def on_crash(self):
        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\npart")
        self.on_exit()

    def on_exit(self):
        os._exit(7)

    def slowly(self, count):
        for number in range(count):
            yield number
            time.sleep(0.05)

    def stream(self, chunks):
        self.wfile.write(
            b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
            b"Transfer-Encoding: chunked\r\n\r\n"
        )
        counts["streaming"] += 1
        try:
            for chunk in chunks:
                self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
                counts["sent"] += len(chunk)
            self.wfile.write(b"0\r\n\r\n")
        finally:
            counts["streaming"] -= 1

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    print("the key is", os.environ.get("KEY"))
    with ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler) as server:
        server.serve_forever(0.01)
    time.sleep(120)
