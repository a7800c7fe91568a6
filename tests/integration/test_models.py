"""/v1 with the stock `openai` client: through `edged up`, two dispatchers, and llama.cpp."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import openai
import requests
from twisted.trial.unittest import SkipTest

from tests.support import llama
from tests.support.daemons import PATIENCE, ROOT, clean_environment, free_address, wait_until
from tests.support.deployments import write
from tests.support.page import Visitor
from tests.support.servers import ServerCase
from tests.support.up import UpTestCase

MOCK = f'kind = "server"\ncommand = ["python", "{ROOT}/tests/support/model_server.py", "{{port}}"'
HELLO = [{"role": "user", "content": "Hello"}]
APP = {
    "edged.toml": f"""
        [lambdas.chat]\n{MOCK}]\nmodels = ["small", "org/large"]
        [lambdas.slow]\n{MOCK}, "1.5"]\nmodels = ["slow"]\nidle = "0.5s"
        [lambdas.tools]
        kind = "python"
        callable = "app:tools"
        models = ["tools"]
        workers = 1
    """,
    "app.py": """
import edged

def tools(request: edged.Request):
    if request.path == "/v1/embeddings":
        return {"usage": {"prompt_tokens": 5}, "data": [{"embedding": [0.5] * 9000}]}
    if request.path == "/v1/audio/transcriptions":
        return {"text": str(request.body.count(b"la"))}
    raise edged.BadInput("no") if request.path == "/v1/moderations" else RuntimeError

def plain(data):
    return data
""",
}


def client_of(case, address, key="none"):
    return case.enterContext(
        openai.OpenAI(base_url=f"http://{address}/v1", api_key=key, max_retries=0)
    )


class OneAddress(UpTestCase):
    def test_a_stock_client(self):
        self.up("--max-frame=2MB")
        self.deploy(APP)
        self.url, self.client = f"http://{self.at['http']}", client_of(self, self.at["http"])
        self.check_calls()
        self.check_page()
        self.check_errors()
        self.check_keys()
        self.check_leaving()
        self.check_slow_load()
        self.check_claims()

    def chat(self, model="small", client=None, **options):
        create = (client or self.client).chat.completions.create
        return create(model=model, **{"messages": HELLO} | options)

    def check_calls(self):
        client = self.client
        self.assertEqual(
            [m.id for m in client.models.list()], ["org/large", "slow", "small", "tools"]
        )
        self.assertEqual(client.models.retrieve("org/large").id, "org/large")
        long = [{"role": "user", "content": '"model": "tools", ' * 50_000}]
        said = self.chat("org/large", messages=long).choices[0].message.content
        self.assertEqual(said, "/v1/chat/completions Bearer none")
        words = [chunk.choices[0].delta.content for chunk in self.chat(stream=True, max_tokens=2)]
        self.assertEqual(words, ["0 ", "1 ", None])
        self.assertEqual(
            len(client.embeddings.create(model="tools", input="a").data[0].embedding), 9000
        )
        heard = client.audio.transcriptions.create(model="tools", file=("a.wav", b"la" * 500_000))
        self.assertApproximates(int(heard.text), 500_000, 2)

        sql = "SELECT lambda_name, input_tokens, output_tokens, first_token < delay FROM dispatches"
        wait_until(lambda: len(self.query("dispatcher", sql)) == 4)
        rows = [("chat", 7, 3, None), ("chat", 7, 2, 1), ("tools", 5, None, None)]
        self.assertEqual(self.query("dispatcher", sql), [*rows, ("tools", None, None, None)])
        metrics = requests.get(f"{self.url}/metrics").text
        for name, value in (("input_tokens_total", 14), ("output_tokens_total", 5)):
            self.assertIn(f'edged_{name}{{lambda="chat"}} {value}.0', metrics)
        self.assertIn('edged_first_token_seconds_count{lambda="chat"} 1.0', metrics)

    def check_page(self):
        visitor = Visitor(self, self.edged("ui", "--print").strip())
        visitor.open("models")
        visitor.sees("small, org/large")
        visitor.sees(" ms")  # The time to the first token.
        visitor.check_access()

    def check_errors(self):
        error = self.assertRaises(openai.NotFoundError, self.chat, "tiny")
        self.assertEqual(error.code, "model_not_found")
        self.assertIn("the models are org/large, slow, small, tools", error.message)
        error = self.assertRaises(openai.InternalServerError, self.chat, "tools")
        self.assertEqual(error.type, "server_error")
        moderate = self.client.moderations.create
        error = self.assertRaises(openai.BadRequestError, moderate, model="tools", input="a")
        self.assertEqual((error.type, error.body["message"]), ("invalid_request_error", "no"))
        upload = self.client.audio.transcriptions.create
        error = self.assertRaises(openai.APIStatusError, upload, model="tools", file=bytes(9**7))
        self.assertEqual((error.status_code, error.code), (413, "request_too_large"))
        self.assertIn("--max-frame", error.message)
        for body in (b"", b"{", b'{"model": 1}', b'[{"model": "small"}]'):
            answer = requests.post(f"{self.url}/v1/chat/completions", body)
            self.assertEqual(answer.status_code, 400)
            self.assertIn('"model"', answer.json()["error"]["message"])

    def check_keys(self):
        key = self.edged("keys", "create", "shop", "--lambda=chat", "--rate=0.1").strip()
        client, stranger = (client_of(self, self.at["http"], each) for each in (key, key + "x"))
        self.assertEqual([model.id for model in client.models.list()], ["org/large", "small"])
        error = self.assertRaises(openai.NotFoundError, self.chat, "slow", client)
        self.assertNotIn("tools", error.message)
        self.assertRegex(self.chat(client=client).choices[0].message.content, " None$")
        error = self.assertRaises(openai.RateLimitError, self.chat, client=client)
        self.assertGreater(int(error.response.headers["Retry-After"]), 1)
        error = self.assertRaises(openai.AuthenticationError, self.chat, client=stranger)
        self.assertEqual(error.code, "invalid_api_key")

    def check_leaving(self):
        def generating():
            return requests.get(f"{self.url}/function/chat/").json()["generating"]

        with self.chat(stream=True, max_tokens=10**6, extra_body={"gap": 0.01}) as stream:
            next(stream)
            self.assertEqual(generating(), 1)
        wait_until(lambda: not generating())

    def check_slow_load(self):
        stops = "SELECT 1 FROM events WHERE event = 'stop' AND detail LIKE 'slow:%'"
        wait_until(lambda: self.query("computer", stops))
        hurried = {"extra_headers": {"X-Edged-Timeout": "0.9"}}
        error = self.assertRaises(openai.InternalServerError, self.chat, "slow", **hurried)
        self.assertEqual(error.status_code, 503)
        self.assertIn("still loading", error.message)
        self.assertEqual(self.chat("slow").model, "slow")
        starts = self.query("computer", stops.replace("stop", "start"))
        self.assertEqual(len(starts), 2)  # The trial's, and the one that both calls waited for.

    def check_claims(self):
        entry = '[lambdas.{}]\nkind = "python"\ncallable = "app:{}"\nmodels = ["{}"]\n'.format
        for manifest, cause in (
            (entry("a", "tools", "x") + entry("b", "tools", "x"), "the lambda 'a' has 'x' too"),
            (entry("a", "tools", "small"), "the lambda 'chat' has the model 'small' already"),
            (entry("a", "plain", "x"), "annotated as edged.Request"),
        ):
            folder = write(self.folder / "other", APP | {"edged.toml": manifest})
            self.assertIn(cause, self.refused("deploy", folder))
        self.edged("remove", "chat")
        self.assertEqual([model.id for model in self.client.models.list()], ["slow", "tools"])


class TwoDispatchers(ServerCase):
    def test_they_agree_on_values_and_on_conversations(self):
        config = f'[lambdas.chat]\n{MOCK}]\nmodels = ["small"]\n[lambdas.echo]\nkind = "echo"\n'
        self.deploy(config, config)
        fronts = self.front, free_address()
        flags = [f"--computer={each.address}" for each in self.computers]
        other = self.dispatcher("--http", fronts[1], *flags, name="other")
        other.wait_for_computers("box0", "box1")
        session = self.enterContext(requests.Session())

        def place(front, path, **how):
            return session.post(f"http://{front}{path}", **how).headers["X-Edged-Responder"]

        def of_value(front, number, turn):
            return place(
                front, "/function/echo", data=b"x", headers={"X-Edged-Affinity": str(number)}
            )

        def of_chat(front, number, turn):
            messages = [{"role": "user", "content": f"{number} {n}"} for n in range(turn + 1)]
            return place(
                front, "/v1/chat/completions", json={"messages": messages, "model": "small"}
            )

        for ask in (of_value, of_chat):
            places = [{ask(fronts[turn // 2], n, turn) for turn in range(4)} for n in range(20)]
            # A stall of this machine may rightly move one or two.
            self.assertGreater(min(places.count({"box0"}), places.count({"box1"})), 3, places)
            self.assertLess(places.count({"box0", "box1"}), 4, places)


class RealModel(UpTestCase):
    def test_the_example_with_llama_cpp(self):
        try:
            if not (server := llama.find_server()):
                raise OSError("run `python -m tests.support.llama` to install llama.cpp")
            weights = llama.weights()
        except OSError as error:
            if os.environ.get("CI") and shutil.which("micromamba"):
                raise
            raise SkipTest(str(error)) from error
        (self.folder / "m.gguf").symlink_to(weights)
        example = shutil.copytree(ROOT / "examples/openai-chat", self.folder / "chat")
        manifest = (example / "edged.toml").read_text().partition("MODEL_URL")[0]
        manifest += f'MODEL_URL = "file://{self.folder}/m.gguf"\nLLAMA_ARG_THREADS = "1"\n'
        (example / "edged.toml").write_text(manifest)
        self.up(PATH=f"{os.environ['PATH']}:{Path(server).parent}")
        self.edged("deploy", example)
        # A new version must not fetch the weights again.
        (self.folder / "m.gguf").unlink()
        (example / "edged.toml").write_text(manifest + 'LLAMA_ARG_N_PARALLEL = "1"\n')
        self.edged("deploy", example)

        url, question = f"http://{self.at['http']}", "What is the capital of France?"
        script = [sys.executable, example / "ask.py", url, question]
        printed = subprocess.check_output(script, env=clean_environment(), timeout=4 * PATIENCE)
        self.assertIn(b"Paris", printed)
        sql = "SELECT input_tokens > 9, output_tokens > 1, first_token < delay FROM dispatches"
        self.assertEqual(wait_until(lambda: self.query("dispatcher", sql)), [(1, 1, 1)])

        create = client_of(self, self.at["http"]).chat.completions.create
        endless = {"max_tokens": 4000, "extra_body": {"ignore_eos": True}}
        with create(model="small", messages=HELLO, stream=True, **endless) as stream:
            next(stream)
        # Its only slot would be taken for minutes if the generation went on.
        answer = create(model="gpt-4o-mini", messages=HELLO, max_tokens=1, timeout=PATIENCE)
        self.assertGreater(answer.usage.prompt_tokens_details.cached_tokens, 9)
