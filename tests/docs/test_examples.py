"""The examples, and stock servers and clients, through a real dispatcher and computer."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import openai
import requests
from twisted.trial.unittest import SkipTest

from edged.system import process_tree
from tests.support.daemons import ROOT, free_address, wait_until
from tests.support.outside import fetch_embedding_model
from tests.support.servers import ServerCase

EXAMPLES = ROOT / "examples"
SHOWN = re.compile(r'CONSOLE.*?"([a-z ]*/ .*)", source')
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    server { listen 127.0.0.1:PORT; root site; gzip on; }
}
"""


def program(name):
    if found := shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin"):
        return found
    raise SkipTest(f"{name} is not installed")


class Examples(ServerCase):
    def example(self, name, *flags, env=None):
        config = EXAMPLES / name / "edged.toml"
        env = (env or {}) | {"PYTHONDONTWRITEBYTECODE": "1"}
        self.serve(
            self.daemon("computer", "box", "--config", config, env=env), flags=flags, env=env
        )
        return f"http://{self.front}"

    def test_embeddings(self):
        fetch_embedding_model()
        url = self.example("embeddings") + "/function/embed"
        wait_until(lambda: requests.post(url, b"ready").ok)
        inputs = [b"A dog runs on the beach.", b"A puppy is running by the sea.", b"Taxes are due."]
        dog, puppy, taxes = alone = np.array([requests.post(url, text).json() for text in inputs])
        self.assertGreater(dog @ puppy, dog @ taxes + 0.4)
        with ThreadPoolExecutor(32) as threads:
            answers = list(threads.map(partial(requests.post, url), [*inputs, b"\xff"] * 16))
        self.assertEqual([answer.status_code for answer in answers], [200, 200, 200, 400] * 16)
        together = [answer.json() for answer in answers if answer.ok]
        np.testing.assert_allclose(together, np.tile(alone, (16, 1)), atol=1e-4)

    def test_faces_then_eyes(self):
        url = self.example("faces-then-eyes") + "/function/faces-then-eyes"
        picture = (ROOT / "edged/vision/astronaut.jpg").read_bytes()
        (face,) = wait_until(lambda: requests.post(url, picture)).json()["faces"]
        self.assertEqual(
            [0 < eye["x"] - face["x"] < face["width"] for eye in face["eyes"]], [True] * 2
        )
        self.assertEqual(requests.post(url, b"no picture").status_code, 400)

    def test_fastapi(self):
        shop = self.example("fastapi-app") + "/function/shop"
        item = {"name": "caf\u00e9 au lait", "price": 2.5}
        added = requests.post(f"{shop}/items", json=item)
        self.assertEqual([added.history[0].status_code, added.status_code], [307, 201])
        self.assertEqual(requests.get(added.headers["Location"]).json(), item)
        self.assertEqual(requests.get(f"{shop}/items/", {"under": 2}).json(), [])
        self.assertEqual(requests.get(f"{shop}/items/tea").json(), {"detail": "no such item"})
        self.assertEqual(requests.post(f"{shop}/items/", json={}).status_code, 422)
        self.assertIn("/function/shop/openapi.json", requests.get(f"{shop}/docs").text)

    def test_flask(self):
        guests = self.example("flask-form") + "/function/guests"
        self.assertIn('action="/function/guests/sign"', requests.get(guests).text)
        page = requests.post(
            f"{guests}/sign", {"name": "Zo\u00eb"}, files={"photo": bytes(999_999)}
        )
        self.assertEqual(page.url, f"{guests}/")
        self.assertIn("Hello, Zo\u00eb. Your photo has 999999 bytes.", page.text)

    def test_openai(self):
        env = {"EDGED_TOKEN": "a-token-for-clients"}
        url = self.example("web-page", env=env)

        def chat(key, words, **options):
            client = self.enterContext(
                openai.OpenAI(base_url=f"{url}/function/chat/v1", api_key=key, max_retries=0)
            )
            messages = [{"role": "user", "content": "word " * words}]
            return client.chat.completions.create(model="m", messages=messages, **options)

        self.assertRaises(openai.AuthenticationError, chat, "wrong", 1)
        self.assertEqual(chat(env["EDGED_TOKEN"], 1).choices[0].message.content, "word ")
        # The whole answer would take over an hour.
        with chat(env["EDGED_TOKEN"], 100_000, stream=True) as stream:
            self.assertEqual(next(stream).choices[0].delta.content, "word ")
            self.computers[0].kill()
            with self.assertRaisesRegex(Exception, "(?i)incomplete|reset|connection"):
                list(stream)

    def test_a_page_in_chromium_streams_from_another_origin(self):
        chromium, pages = program("chromium"), free_address()
        serving = [sys.executable, "-m", "http.server", "-b", *pages.split(":")]
        server = subprocess.Popen(serving, cwd=EXAMPLES / "web-page", stderr=subprocess.DEVNULL)
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)
        token = "a-token-for-clients"
        url = self.example("web-page", "--cors", f"http://{pages}", env={"EDGED_TOKEN": token})

        def shown(origin):
            flags = (
                "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
                " --disable-background-networking --disable-component-update"
                " --enable-logging=stderr" + " --no-sandbox" * (os.geteuid() == 0)
            )
            page = f"http://{origin}/#dispatcher={url}&token={token}&ask=far+and+near"
            profile = self.folder / origin
            command = [chromium, *flags.split(), f"--user-data-dir={profile}", page]
            with (
                open(f"{profile}.log", "w") as log,
                subprocess.Popen(process_tree.command(command), stderr=log) as browser,
            ):
                try:
                    return wait_until(lambda: SHOWN.findall(Path(log.name).read_text()), "the page")
                finally:
                    browser.send_signal(process_tree.END)

        self.assertEqual(shown(pages), ["far and near / Answered by box"])
        self.assertEqual(
            shown(pages.replace("127.0.0.1", "localhost")), ["/ TypeError: Failed to fetch"]
        )

    def test_nginx_and_pythons_own_server(self):
        text = b"<p>A page</p>\n" * 200_000
        (self.folder / "site/below").mkdir(parents=True)
        (self.folder / "site/below/index.html").write_bytes(text)
        (self.folder / "nginx.in").write_text(NGINX)
        script = "sed s/PORT/$PORT/ nginx.in >nginx.conf; exec $0 -e stderr -p . -c nginx.conf"
        commands = {
            "nginx": ["sh", "-c", script, program("nginx")],
            "plain": "python -m http.server -b 127.0.0.1 -d site {port}",
        }
        table = '[lambdas.{}]\nkind = "server"\ncommand = {}\nrewrite_redirects = true\n'
        self.deploy("".join(table.format(*(name, json.dumps(c))) for name, c in commands.items()))
        for name in commands:
            page = requests.get(f"http://{self.front}/function/{name}/below")
            self.assertEqual((page.history[0].status_code, page.content), (301, text))
            self.assertEqual(
                requests.head(page.url, headers={"Accept-Encoding": None}).headers[
                    "Content-Length"
                ],
                str(len(text)),
            )
            since = {"If-Modified-Since": page.headers["Last-Modified"]}
            self.assertEqual(requests.get(page.url, headers=since).status_code, 304)
        part = self.ask("nginx/below/", headers=[("Range", "bytes=3-8")])
        self.assertEqual((part.status, part.body), (206, b"A page"))
        packed = self.ask("nginx/below/", headers=[("Accept-Encoding", "gzip")])
        self.assertEqual(gzip.decompress(packed.body), text)
