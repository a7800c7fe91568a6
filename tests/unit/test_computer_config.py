import contextlib
import re
import textwrap
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from edged.computer.config import (
    ImageLambda,
    Linear,
    ProcessorConfig,
    QueueConfig,
    SimulatedLambda,
    load_config,
)
from edged.errors import EdgedError
from tests.support.lambdas import saved

PROCESSOR = "[processor]\ncores = 2\nspeed = 1e9\n"
SIMULATED = PROCESSOR + '[lambdas.a]\nkind = "simulated"\n'
ECHO = '[lambdas.a]\nkind = "echo"\n'


def documented_example():
    page = (Path(__file__).parents[2] / "docs/computers.rst").read_text()
    return textwrap.dedent(re.search(r"code-block:: toml\n\n((?:    .*\n|\n)+)", page)[1])


class Configuration(SynchronousTestCase):
    def test_the_documented_example_as_unix_and_windows_save_it(self):
        text = documented_example()
        for content in (text, text.replace("\n", "\r\n").encode("utf-16")):
            config = load_config(saved(self, content))
            self.assertEqual(config.processor, ProcessorConfig(2, 1e9, 8e9))
            self.assertEqual(
                config.lambdas["ar"], SimulatedLambda(8, Linear(5.5e5, 1690), Linear(0, 1))
            )
            self.assertEqual(config.lambdas["ar"].operations(100), 719_000)
            self.assertEqual(config.lambdas["face_detection"], ImageLambda("faces"))
            self.assertEqual(config.lambdas["thumbnail"].callable, "my_module:handler")
            self.assertEqual(config.lambdas["figlet"].url.target(), b"/function/figlet")

    def test_defaults_and_units(self):
        text = f'{SIMULATED}operations = 5\noutput = "2 kB"\nretry = false\n[queue]\nwait = "1,5 s"'
        config = load_config(saved(self, text))
        self.assertEqual(
            config.lambdas["a"], SimulatedLambda(2, Linear(5), output=Linear(2000), retry=False)
        )
        self.assertEqual(
            (config.queue, config.cores, config.seed), (QueueConfig(wait=1.5), None, 0)
        )

    def test_paths_start_from_the_file(self):
        path = saved(self, '[lambdas.a]\nkind = "Eyes "\nmodel = "models/y.onnx"')
        with contextlib.chdir(path.parent.parent):
            config = load_config(path.relative_to(path.parent.parent))
        self.assertEqual(config.lambdas["a"].model, path.parent.resolve() / "models/y.onnx")

    def test_faults_name_the_file_the_key_and_the_fix(self):
        many = "".join(f'[lambdas.a{i}]\nkind = "echo"\n' for i in range(1025))
        for text, message in [
            ("", "lambdas: there are none"),
            (many, "lambdas: there are 1025"),
            (ECHO.replace("lambdas", "lambda"), "lambda: unknown key; did you mean 'lambdas'?"),
            (ECHO.replace("kind", "knid"), "lambdas.a.kind: missing; is 'knid' a mistyped 'kind'?"),
            (
                ECHO.replace("echo", "face"),
                "lambdas.a.kind: 'face' is not known; did you mean 'faces'?",
            ),
            (ECHO.replace(".a", '."a\\n"'), "lambdas.'a\\n': a name is 1 to 128 printable"),
            (ECHO + "retry = 0", "lambdas.a.retry: expected true or false"),
            (ECHO + "cores = 1", "lambdas.a.cores: unknown key; expected one of: kind, retry"),
            ("cores = 0\n" + ECHO, "cores: must be above 0"),
            (
                PROCESSOR.replace("speed", "sped") + ECHO,
                "processor.sped: unknown key; did you mean 'speed'?",
            ),
            (PROCESSOR.replace("1e9", "nan") + ECHO, "processor.speed: must be a finite number"),
            (PROCESSOR.replace("2", "2.5") + ECHO, "processor.cores: expected a whole number"),
            (PROCESSOR.replace("2", "true") + ECHO, "processor.cores: expected a number"),
            (SIMULATED, "lambdas.a.operations: missing"),
            (SIMULATED + "operations = { slop = 1 }", "lambdas.a.operations.slop: unknown key"),
            (SIMULATED + "operations = -1", "lambdas.a.operations: must be at least 0"),
            (
                ECHO.replace("echo", "simulated"),
                "lambdas.a: a simulated lambda needs a [processor]",
            ),
            (
                ECHO.replace("echo", "python") + 'callable = "a.b"',
                "lambdas.a.callable: 'a.b' is not",
            ),
        ]:
            path = saved(self, text)
            error = self.assertRaises(EdgedError, load_config, path)
            self.assertIn(f"{path}: {message}", str(error))
