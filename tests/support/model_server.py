"""Answers as a chat model does, with no model: python model_server.py PORT [SECONDS TO LOAD].

A request's `max_tokens` is how many tokens come, and its `gap` the seconds before each.
"""

import json
import os
import socket
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Model(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    generating = 0

    def setup(self):
        super().setup()
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def do_GET(self):
        self.whole({"generating": Model.generating})

    def do_POST(self):
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        count = asked.get("max_tokens", 3)
        facts = {"id": str(os.getpid()), "created": 1, "model": asked["model"]}
        usage = {"prompt_tokens": 7, "completion_tokens": count, "total_tokens": 7 + count}
        if not asked.get("stream"):
            said = f"{self.path} {self.headers['Authorization']}"
            choice = {"index": 0, "message": {"role": "assistant", "content": said}}
            return self.whole(facts | {"choices": [choice], "usage": usage})
        facts["object"] = "chat.completion.chunk"
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        Model.generating += 1
        try:
            for number in range(count):
                time.sleep(asked.get("gap", 0))
                # The time lets a benchmark tell how long each token was on its way.
                delta = {"content": f"{time.monotonic():.6f} " if "gap" in asked else f"{number} "}
                self.event(json.dumps(facts | {"choices": [{"index": 0, "delta": delta}]}))
            last = {"index": 0, "delta": {}, "finish_reason": "length"}
            self.event(json.dumps(facts | {"choices": [last], "usage": usage}))
            self.event("[DONE]")
            self.wfile.write(b"0\r\n\r\n")
        except OSError:
            self.close_connection = True
        finally:
            Model.generating -= 1

    def event(self, data):
        self.wfile.write(b"%x\r\ndata: %b\n\n\r\n" % (len(data) + 8, data.encode()))

    def whole(self, value):
        body = json.dumps(value).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    port, *loading = sys.argv[1:]
    time.sleep(sum(map(float, loading)))
    ThreadingHTTPServer(("127.0.0.1", int(port)), Model).serve_forever()
