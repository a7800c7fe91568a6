"""Installs a version's requirements into a virtual environment, with uv."""

import sys
import sysconfig
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThread

from edged.computer.env import Environment
from edged.deployment.disk import Disk
from edged.deployment.pip_settings import uv_settings
from edged.deployment.requirements import LOCK, PROJECT, Requirements
from edged.errors import EdgedError
from edged.net.wire.control import Report
from edged.system import process_tree
from edged.system.child import Child

CACHE = "cache"
TIME_LIMIT = 1800.0
LAST_LINES = 20
_LONGEST_LINE = 1000
_PROGRESS = ("Resolved ", "Downloading ", "Building ", "Installed ")
_INDEXES = ("UV_DEFAULT_INDEX", "UV_INDEX_URL", "UV_INDEX", "UV_EXTRA_INDEX_URL")
_NO_HISTORY = {"SETUPTOOLS_SCM_PRETEND_VERSION": "0", "PDM_BUILD_SCM_VERSION": "0"}
# uv searches upwards for settings and for a workspace. This ends both searches.
_BARRIER = b'[project]\nname = "edged-state"\nversion = "0"\n[tool.uv]\n'
_OLDEST_PYTHON = "3.9"  # That runs edged.worker.


async def install(
    wants: Requirements, folder: Path, target: Path, disk: Disk, reactor: Any, report: Report
) -> None:
    """`folder` holds the requirements. The result may be moved away from `target`."""
    from uv import find_uv_bin

    flags, variables = await deferToThread(_prepare, wants, target, disk)

    async def uv(cause: str, *words: str, **more: str) -> None:
        command = process_tree.command([find_uv_bin(), *words], str(folder))
        await _run(command, variables | more, reactor, cause, report)

    venv = "venv", "--no-project", "--no-config", "--relocatable", "--allow-existing", str(target)
    *preferred, last = _pythons(wants)
    for python in preferred:
        with suppress(EdgedError):
            await uv("", *venv, f"--python={python}")
            break
    else:
        cause = f"no environment can be made with Python {wants.python or last}"
        if last != sys.executable:
            cause += f": put one that is {_OLDEST_PYTHON} or later on the daemon's PATH"
        await uv(cause, *venv, f"--python={last}")
    into = f"--python={target}/bin/python", "--compile-bytecode"
    unhashed = [flag for flag in flags if flag != "--require-hashes"]
    cause = f"{wants.file} cannot be installed"
    if wants.file == LOCK:
        sync = "sync", "--locked", "--no-default-groups", "--no-install-project"
        cause += "; if it is out of date, run `uv lock`"
        await uv(cause, *sync, *into, UV_PROJECT_ENVIRONMENT=str(target))
    elif wants.file:
        files = [f"{flag}{target}/{flag}.txt" for flag in wants.texts] or ["-r", wants.file]
        if "--require-hashes" in wants.flags and variables.get("UV_CONSTRAINT"):
            # With hashes, uv refuses a constraint that is a range, so they are checked apart.
            await uv(cause, "pip", "install", "--dry-run", *into, *unhashed, *files)
            del variables["UV_CONSTRAINT"]
        await uv(cause, "pip", "install", *into, *flags, *files)
    if wants.is_package:
        cause = f"the package of {PROJECT} cannot be installed"
        try:  # Editable, so that it finds the files beside it. A version has no git history.
            await uv(cause, "pip", "install", *into, *unhashed, "--no-deps", "-e.", **_NO_HISTORY)
        except EdgedError as error:
            if wants.has_scripts:
                raise
            report(f"Warning: its modules are used from the folder, since {error}")


def _pythons(wants: Requirements) -> list[str]:
    """What to ask uv for, in order of preference."""
    from packaging.specifiers import InvalidSpecifier, SpecifierSet

    try:
        own_fits = SpecifierSet(wants.python).contains(".".join(map(str, sys.version_info[:3])))
    except InvalidSpecifier:
        raise EdgedError(f"{PROJECT}: {wants.python!r} is no range of Python versions") from None
    allowed = f"{wants.python},>={_OLDEST_PYTHON}".lstrip(",")
    last = sys.executable if own_fits else allowed
    if wants.preferred_python in ("", sysconfig.get_python_version()):
        return [last]
    return [f"{allowed},=={wants.preferred_python}.*", last]


def _prepare(wants: Requirements, target: Path, disk: Disk) -> tuple[list[str], dict[str, str]]:
    """Writes the files that uv will read, and returns its flags and variables."""
    if not (disk.folder / PROJECT).exists():
        disk.write(PROJECT, _BARRIER)
    target.mkdir()
    for flag, text in wants.texts.items():
        (target / f"{flag}.txt").write_text(text, "utf-8")
    inherited = Environment().variables()
    flags, settings = uv_settings(inherited)
    if wants.names_index:  # The machine's further indexes must not outbid the project's.
        settings.pop("UV_EXTRA_INDEX_URL", None)
        if wants.first_index and "--no-index" not in flags:
            settings.pop("UV_FIND_LINKS", None)
    # pip's further indexes may each hold a few releases, so they need pip's rule.
    if (wants.first_index or wants.file == LOCK) and "UV_EXTRA_INDEX_URL" not in settings:
        settings.pop("UV_INDEX_STRATEGY", None)
    defaults = {
        "UV_CACHE_DIR": str(disk.folder / CACHE),  # On the same disk, so that files are shared.
        "UV_PYTHON_DOWNLOADS": "never",
        "UV_PYTHON_PREFERENCE": "system",
        "UV_CONCURRENT_INSTALLS": "2",
    }
    variables = defaults | inherited | settings | {"NO_COLOR": "1"}
    for name in ("VIRTUAL_ENV", "UV_FROZEN", *(_INDEXES if wants.names_default_index else ())):
        variables.pop(name, None)
    # uv takes a lock for out of date unless it is given the indexes that the lock names.
    if wants.indexes:
        extra = [*wants.indexes, *variables.get("UV_EXTRA_INDEX_URL", "").split()]
        variables["UV_EXTRA_INDEX_URL"] = " ".join(extra)  # They rank below the project's own.
    return list(dict.fromkeys(flags + wants.flags)), variables


async def _run(
    command: list[str], variables: dict[str, str], reactor: Any, cause: str, report: Report
) -> None:
    """Raises EdgedError, with `cause` and the last lines that uv printed."""
    last: deque[str] = deque(maxlen=LAST_LINES)
    unfinished = b""

    def printed(data: bytes) -> None:
        nonlocal unfinished
        *lines, rest = (unfinished + data).split(b"\n")
        unfinished = rest[:_LONGEST_LINE]
        for line in filter(bytes.strip, lines):
            last.append(line[:_LONGEST_LINE].decode(errors="replace"))
            if last[-1].lstrip().startswith(_PROGRESS):
                report(last[-1].strip())

    exited: Deferred[int] = Deferred()  # With no canceller, it ignores a result that comes late.
    child = Child(reactor, printed, exited.callback)
    child.spawn(command, variables)
    timer = reactor.callLater(TIME_LIMIT, child.kill)
    try:
        status = await exited
    finally:
        child.kill()
        if timer.active():
            timer.cancel()
        else:
            cause += f" within {TIME_LIMIT / 60:g} minutes"
    if status:
        printed(b"\n")
        raise EdgedError("\n".join([cause, *last]))
