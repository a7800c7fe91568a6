"""Translates this machine's pip configuration into settings for uv, which does not read it."""

import configparser
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote, urlsplit

from edged.errors import EdgedError

_VARIABLES = {
    "timeout": ("UV_HTTP_TIMEOUT",),
    "retries": ("UV_HTTP_RETRIES",),
    "cert": ("SSL_CERT_FILE",),
    "client-cert": ("SSL_CLIENT_CERT",),
    "proxy": ("HTTP_PROXY", "HTTPS_PROXY"),
    "trusted-host": ("UV_INSECURE_HOST",),
    "constraint": ("UV_CONSTRAINT",),
}
_SWITCHES = ("no-index", "pre", "require-hashes")
_OWN_INDEX = ("UV_DEFAULT_INDEX", "UV_INDEX_URL")


def uv_settings(environ: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
    """Flags and variables for `uv pip install`. Addresses may hold passwords, so are variables."""
    pip = pip_settings(environ)
    if bundle := environ.get("REQUESTS_CA_BUNDLE") or environ.get("CURL_CA_BUNDLE"):
        pip.setdefault("cert", bundle)
    if "timeout" in pip:
        pip["timeout"] = pip["timeout"].partition(".")[0]
    variables = {
        name: pip[key] for key, names in _VARIABLES.items() if key in pip for name in names
    }
    variables = {name: " ".join(value.split()) for name, value in variables.items()}
    if "index-url" in pip and not any(name in environ for name in _OWN_INDEX):
        variables["UV_INDEX_URL"] = pip["index-url"]
    if extra := _places(pip.get("extra-index-url", "")):
        variables["UV_EXTRA_INDEX_URL"] = " ".join(extra)
    if links := _places(pip.get("find-links", "")):
        variables["UV_FIND_LINKS"] = ",".join(links)
    # pip takes the best release that any index has, and uv would stop at the first index.
    variables["UV_INDEX_STRATEGY"] = "unsafe-best-match"
    if os.path.isdir("/etc/ssl/certs"):  # pip trusts what the system does.
        variables["UV_SYSTEM_CERTS"] = "1"
    flags = [f"--{key}" for key in _SWITCHES if _is_on(pip.get(key, ""))]
    for key in ("only-binary", "no-binary"):
        flags += [f"--{key}={names}" for names in pip.get(key, "").split()]
    # uv's own variables win, where a machine has them too.
    return flags, {k: v for k, v in variables.items() if not (k.startswith("UV_") and k in environ)}


def pip_settings(environ: Mapping[str, str]) -> dict[str, str]:
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read(_files(environ), "utf-8-sig")
    except (configparser.Error, UnicodeError) as error:
        raise EdgedError(f"pip's configuration cannot be read: {error}") from None
    sections = [parser.items(name) for name in ("global", "install") if parser.has_section(name)]
    sections.append([(key[4:], value) for key, value in environ.items() if key.startswith("PIP_")])
    return {_key(key): value.strip() for items in sections for key, value in items if value.strip()}


def _files(environ: Mapping[str, str]) -> list[Path]:
    """In pip's order: a later one overrides an earlier."""
    named = environ.get("PIP_CONFIG_FILE", "")
    if named == os.devnull:
        return []
    home = Path(environ.get("HOME") or os.path.expanduser("~"))
    shared = (environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(":")
    folders = [*(Path(folder, "pip") for folder in shared), Path("/etc")]
    if not os.path.exists(named):
        folders += [home / ".pip", Path(environ.get("XDG_CONFIG_HOME") or home / ".config", "pip")]
    files = [folder / "pip.conf" for folder in (*folders, Path(sys.prefix))]
    return [*files, Path(named)] if named else files


def _key(written: str) -> str:
    key = written.lower().replace("_", "-").removeprefix("--")
    return {"default-timeout": "timeout", "pypi-url": "index-url"}.get(key, key)


def _is_on(value: str) -> bool:
    return value.lower() in ("1", "y", "yes", "t", "true", "on")


def _places(value: str) -> list[str]:
    """pip passes over a folder that is not there, where uv would stop."""
    places = []
    for place in value.split():
        url = urlsplit(place)
        path = os.path.expanduser(unquote(url.path) if url.scheme else place)
        if url.scheme not in ("", "file"):
            places.append(place)
        elif os.path.exists(path):
            places.append(Path(path).absolute().as_uri())
    return places
