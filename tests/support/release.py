"""The released code, out of the repository's history, to run beside today's."""

import compileall
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from twisted.trial.unittest import SkipTest

from edged.errors import EdgedError
from tools.launching import RELEASE, unpack_release

_scratch = tempfile.TemporaryDirectory()


@cache
def environment(release=RELEASE):
    """The variables with which Python imports a release. In CI, one that is missing fails."""
    folder = Path(_scratch.name, release)
    try:
        unpack_release(folder, release)
    except (OSError, EdgedError) as error:
        outcome = AssertionError if os.environ.get("CI", "").lower() in ("true", "1") else SkipTest
        raise outcome(f"cannot get the released code: {error}") from error
    compileall.compile_dir(folder / "edged", quiet=2)  # Once, and not in every daemon.
    env = {"PYTHONPATH": str(folder)}
    where = [sys.executable, "-c", "import edged; print(edged.__file__)"]
    found = subprocess.check_output(where, cwd=folder.parent, env=env, text=True)
    assert found.startswith(str(folder)), found
    return env
