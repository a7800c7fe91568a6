"""`edged ui`: open the fleet's web page, signed in."""

import argparse
import os
import sys
import webbrowser
from urllib.parse import urlsplit

from edged.cli import flags
from edged.cli.deploy import controller_client
from edged.cli.state import running
from edged.errors import EdgedError
from edged.net.http.admission import is_loopback


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--print", action="store_true", help="print the link, and open no browser")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    link = controller_client.operate(arguments, "ui.link")
    url = flags.safe(link["url"])
    if not url.startswith(("http://", "https://")):
        raise EdgedError("the controller's link is not that of a web page")
    print(url, flush=True)
    if link["expires_in"]:
        minutes = link["expires_in"] / 60
        print(f"The link signs in one browser, within {minutes:g} minutes.", file=sys.stderr)
    address = arguments.controller or flags.default_controller(arguments.state)
    is_here = is_loopback(address.encode()) or address == running("controller", arguments.state)
    if link["local"] and not is_here:
        place = urlsplit(url)
        print(
            "The page listens only on the controller's own machine. From another, first run"
            f" `ssh -L {place.port}:{place.netloc} HOST`, or start it with --ui 0.0.0.0:6471.",
            file=sys.stderr,
        )
    # Without a display, a browser for terminals would open, and it cannot run the page.
    has_browser = any(map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")))
    if not (arguments.print or (has_browser and webbrowser.open(url))):
        print("No browser was found here, so open the link yourself.", file=sys.stderr)
    return 0
