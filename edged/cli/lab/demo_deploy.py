"""The first part of `edged demo`: a function from its folder to an answer, as a user would."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from edged.cli.flags import CONTROLLER_VARIABLE
from edged.client.settings import DISPATCHER_VARIABLE
from edged.errors import EdgedError

_FILES = {
    "edged.toml": '[lambdas.shout]\nkind = "python"\ncallable = "mine:shout"\n',
    "mine.py": "def shout(data):\n    return data.upper()\n",
}
_EDGED = (sys.executable, "-m", "edged")


def show_a_deploy() -> None:
    controller, dispatcher, computer, http = _free_addresses(4)
    variables = {name: value for name, value in os.environ.items() if not name.startswith("EDGED_")}
    variables |= {CONTROLLER_VARIABLE: controller, DISPATCHER_VARIABLE: dispatcher}
    with tempfile.TemporaryDirectory(prefix="edged-") as folder:
        for name, text in _FILES.items():
            Path(folder, name).write_text(text)
        print("$ edged up", flush=True)
        up = [*_EDGED, "up", f"--computer={computer}", f"--http={http}"]
        with subprocess.Popen(up, cwd=folder, env=variables, stdout=subprocess.PIPE) as daemons:
            try:
                assert daemons.stdout is not None
                if not daemons.stdout.readline():
                    raise EdgedError("the demo's daemons did not start")
                for words, data in (("deploy .", ""), ("call shout", "hello\n"), ("list", "")):
                    print(f"$ {data and f'echo {data.strip()} | '}edged {words}", flush=True)
                    command = [*_EDGED, *words.split()]
                    if subprocess.run(
                        command, input=data.encode(), cwd=folder, env=variables
                    ).returncode:
                        raise EdgedError(f"the demo's `edged {words}` failed")
            finally:
                daemons.terminate()
    print()


def _free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{each.getsockname()[1]}" for each in held]
