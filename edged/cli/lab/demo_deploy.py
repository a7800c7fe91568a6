"""The first part of `edged demo`: a function from its folder to an answer, as a user would."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from edged.cli.flags import CONTROLLER_VARIABLE
from edged.client.settings import DISPATCHER_VARIABLE
from edged.errors import EdgedError

_FILES = {
    "edged.toml": '[lambdas.shout]\nkind = "python"\ncallable = "mine:shout"\n',
    "mine.py": "def shout(data):\n    return data.upper()\n",
}
_EDGED = (sys.executable, "-m", "edged")


def show_a_deploy() -> None:
    variables = {name: value for name, value in os.environ.items() if not name.startswith("EDGED_")}
    ports = [f"--{role}=127.0.0.1:0" for role in ("controller", "computer", "dispatcher", "http")]
    with tempfile.TemporaryDirectory(prefix="edged-") as folder:
        for name, text in _FILES.items():
            Path(folder, name).write_text(text)
        print("$ edged up", flush=True)
        how: dict[str, Any] = {"cwd": folder, "env": variables, "text": True}
        with subprocess.Popen([*_EDGED, "up", *ports], stdout=subprocess.PIPE, **how) as daemons:
            try:
                at = dict(line.split()[:2] for line in daemons.stdout or ())  # Until it is ready.
                if not at:
                    raise EdgedError("the demo's daemons did not start")
                variables[CONTROLLER_VARIABLE] = at["controller"]
                variables[DISPATCHER_VARIABLE] = at["dispatcher"]
                for words, data in (("deploy .", ""), ("call shout", "hello\n"), ("list", "")):
                    print(f"$ {data and f'echo {data.strip()} | '}edged {words}", flush=True)
                    if subprocess.run([*_EDGED, *words.split()], input=data, **how).returncode:
                        raise EdgedError(f"the demo's `edged {words}` failed")
            finally:
                daemons.terminate()
    print()
