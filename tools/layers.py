"""Hold the code to the manual's table of layers, and allow no circle of imports."""

import re
import sys
import tempfile
from pathlib import Path

from importlinter.cli import lint_imports

TABLE = Path(__file__).parents[1] / "docs/architecture.rst"
_CONTRACTS = """
[importlinter]
root_package = edged

[importlinter:contract:layers]
name = Imports point down the table in docs/architecture.rst
type = layers
containers = edged
# `edged.call` is imported only when it is named.
ignored_imports = edged -> edged.client.functions
exhaustive = true
exhaustive_ignores = __main__
layers =
    {layers}

[importlinter:contract:circles]
name = No circles
type = acyclic_siblings
ancestors = edged
"""


def main() -> int:
    rows = re.findall(r"^``edged\.(\w+)``  ", TABLE.read_text(), re.MULTILINE)
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as file:
        file.write(_CONTRACTS.format(layers="\n    ".join(rows)))
        file.flush()
        return lint_imports(file.name, no_cache=True, no_logo=True)


if __name__ == "__main__":
    sys.exit(main())
