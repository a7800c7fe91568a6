"""Applies twistd's --uid and --gid early: twistd does so only after a daemon has been made."""

import contextlib
import os
import pwd
from collections.abc import Iterator
from typing import Any

from edged.daemon.options import DaemonOptions
from edged.errors import EdgedError


@contextlib.contextmanager
def as_running_user(options: DaemonOptions) -> Iterator[None]:
    """Meet files as the daemon will, so that a fault reaches the terminal and root makes none."""
    twistd: Any = options.parent or {}
    uid, gid = twistd.get("uid"), twistd.get("gid")
    if not uid or os.geteuid() != 0:
        yield
        return
    try:
        user = pwd.getpwuid(uid)
    except KeyError:
        raise EdgedError(f"--uid: no user has the number {uid}") from None
    gid = user.pw_gid if gid is None else gid
    own_gid, own_groups = os.getegid(), os.getgroups()
    os.initgroups(user.pw_name, gid)
    os.setegid(gid)
    os.seteuid(uid)
    try:
        yield
    except EdgedError as error:
        raise EdgedError(f"{error} (as user {user.pw_name})") from error
    finally:
        os.seteuid(0)
        os.setegid(own_gid)
        os.setgroups(own_groups)
