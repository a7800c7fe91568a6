"""Make the README's picture of the web page, from real daemons whose functions only sleep."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from tools.bench.generator import status, wait_serving
from tools.bench.rig import ALL, Rig, Server, free_port
from tools.browser import chromium
from tools.launching import clean_environment, wait_until

_SLOWNESS = {"rack-server": 1, "workstation": 1.6, "mini-pc": 2.5, "raspberry-pi": 6}
# Seconds of work on the fastest computer, and calls a second at each dispatcher.
_LAMBDAS = {"detect": (0.04, 34), "embed": (0.008, 45), "transcribe": (0.15, 5)}
_CODE = """import os, random, time

def work(data):
    time.sleep(float(os.environ["WORK"]) * float(os.environ["SLOWNESS"]) * random.uniform(0.8, 1.3))
    return data
"""
_TABLE = """[lambdas.{name}]
kind = "python"
callable = "app:work"
env = {{ WORK = "{work}" }}
"""
_EDGED = [sys.executable, "-m", "edged"]


def start_fleet(rig: Rig) -> tuple[Server, str]:
    """The controller, and its page's URL."""
    page = f"127.0.0.1:{free_port()}"
    controller = rig.daemon("controller", "--ui", page, cores=ALL)
    joining = "--controller", controller.address
    for name, slowness in _SLOWNESS.items():
        config = rig.write(f"{name}.toml", f'[deployed]\nmemory = "{4 / slowness:.1f} GB"\n')
        rig.python = ["env", f"SLOWNESS={slowness}", sys.executable]
        rig.daemon("computer", "--name", name, "--config", config, *joining, cores=ALL)
    dispatchers = [
        rig.daemon("dispatcher", "--name", name, f"--http=127.0.0.1:{free_port()}", *joining)
        for name in ("factory", "warehouse")
    ]
    wait_until(lambda: len(status(controller)["computers"]) == len(_SLOWNESS), "the computers")
    (rig.folder / "app").mkdir()
    rig.write("app/app.py", _CODE)
    tables = (_TABLE.format(name=name, work=work) for name, (work, _) in _LAMBDAS.items())
    rig.write("app/edged.toml", "\n".join(tables))
    deploy = [*_EDGED, "deploy", str(rig.folder / "app"), *joining]
    subprocess.run(deploy, env=clean_environment(), check=True)
    for share, dispatcher in enumerate(dispatchers, start=1):
        for name, (_, rate) in _LAMBDAS.items():
            wait_serving(dispatcher, name)
            load = ["load", name, f"--rate={rate / share}", "--duration=1h"]
            rig.start([*_EDGED, *load, "--dispatcher", dispatcher.address], 0, ALL)
    return controller, f"http://{page}/"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.screenshot", description=__doc__)
    parser.add_argument("--seconds", type=float, default=320, help="of calls, to fill the charts")
    parser.add_argument("--out", type=Path, default=Path("docs/figures/page.png"))
    arguments = parser.parse_args()
    with Rig(keep_awake=False) as rig:
        _, url = start_fleet(rig)
        time.sleep(arguments.seconds)
        with chromium() as browser:
            page = browser.new_page(
                viewport={"width": 1280, "height": 900}, device_scale_factor=1.5
            )
            page.goto(url)
            page.locator(".flows .band").first.wait_for(state="attached")
            page.get_by_text("Warm:").first.wait_for()
            page.screenshot(path=arguments.out, full_page=True)


if __name__ == "__main__":
    main()
