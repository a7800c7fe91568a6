"""Copy the page's libraries from node_modules, at the versions that package.json pins.

With --check, only say whether the copies are still the same.
"""

import json
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES, VENDOR = ROOT / "node_modules", ROOT / "edged/ui/static/vendor"
_FILES = {
    "preact.js": "preact/dist/preact.module.js",
    "hooks.js": "preact/hooks/dist/hooks.module.js",
    "htm.js": "htm/dist/htm.module.js",
    "uplot.js": "uplot/dist/uPlot.iife.min.js",
    "uplot.css": "uplot/dist/uPlot.min.css",
}


def copies() -> dict[str, str]:
    files = {name: (MODULES / source).read_text() for name, source in _FILES.items()}
    files = {name: re.sub(r"//# sourceMappingURL=.*\n?", "", text) for name, text in files.items()}
    # A browser needs a path, and uPlot's only small build is not a module.
    files["hooks.js"] = files["hooks.js"].replace('from"preact"', 'from"./preact.js"')
    files["uplot.js"] += "export default uPlot;\n"
    licences = []
    for package in dict.fromkeys(source.partition("/")[0] for source in _FILES.values()):
        version = json.loads((MODULES / package / "package.json").read_text())["version"]
        licences.append(f"{package} {version}\n\n{(MODULES / package / 'LICENSE').read_text()}")
    return files | {"licences.txt": f"\n{'-' * 80}\n\n".join(licences)}


def main() -> None:
    for name, text in copies().items():
        if sys.argv[1:] != ["--check"]:
            (VENDOR / name).write_text(text)
        elif (VENDOR / name).read_text() != text:
            sys.exit(f"{VENDOR / name} is not what package.json pins: run `make generate`")


if __name__ == "__main__":
    main()
