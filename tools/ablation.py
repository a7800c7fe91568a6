"""What each of queue-aware's constants is worth. Run `python -m tools.ablation`.

One at a time is given a value that turns its mechanism off, on scenarios of the kind that the
mechanism is for. None has a held-out seed. The constants that are not here govern rare events, such
as a computer that hangs, and each has a test in tests/unit/test_policies_queue_aware.py.
"""

import tempfile
from math import inf
from pathlib import Path
from unittest.mock import patch

from edged.analysis.statistics import geometric_mean
from edged.files.output import Table
from edged.lab.suite.cases import Case, cases
from edged.lab.suite.generated import generate
from edged.policies import DEFAULT_POLICY

Name = int | str  # A generated scenario's seed, or a scenario of the suite.

_SHARED: tuple[Name, ...] = (28, 37, 54, "paper-clique")
_CROSSING: tuple[Name, ...] = (12, 20, 22, 46)
_CROWDED: tuple[Name, ...] = (19, 39, 52, "paper-milan")
VARIANTS: list[tuple[str, float, tuple[Name, ...]]] = [
    ("costs.OWN_GROWTH", 1e-4, _CROSSING),
    ("costs.OPTIMISM", 0, _CROSSING),
    ("costs.BEND", 1e-9, (14, 22, "busy", "unequal")),
    ("costs.NEW_COMPUTER", 1e-3, (41, 54, 60)),
    ("endpoint_model.CONGESTION", 1, _CROWDED),
    ("endpoint_model.HERD", 0, (18, 24, 25, "ten-dispatchers")),
    ("endpoint_model.BLUR", 100, (14, 22, "busy", "equal")),
    ("others.FRESH_FOR", 1e3, _SHARED),
    ("others.FADES_AFTER", 1e9, (54, "fifty-dispatchers", "ten-dispatchers")),
    ("others.DRIFT", 1e3, _SHARED),
    ("update.STRETCH_DOUBT", 0, _CROWDED),
    ("update.HIDDEN", 0, ("paper-memory",)),
    ("exploration.GAP", 0, (46, 53, "quiet")),
    ("exploration.PROMISE", inf, _CROSSING),
    ("holding.DEPTH", 0, (238, 253, 272)),
    ("holding.IDLING", 100, (1, 26, 59)),
]


def p99(name: Name) -> float:
    case, seed = (Case(generate(name)), name) if isinstance(name, int) else (cases()[name], 1)
    with tempfile.TemporaryDirectory() as folder:
        # With one job it runs in this process, and so with the changed constant.
        return case.run(DEFAULT_POLICY, range(seed, seed + 1), Path(folder), jobs=1)["p99"][0]


def main() -> None:
    usual = {name: p99(name) for name in {name for *_, names in VARIANTS for name in names}}
    rows = []
    for constant, value, names in VARIANTS:
        with patch(f"edged.policies.queue_aware.{constant}", value):
            ratios = [p99(name) / usual[name] for name in names]
        rows.append([constant, f"{value:g}", f"{geometric_mean(ratios):.2f}", f"{max(ratios):.2f}"])
    print(Table("p99, as a share of the usual", ["constant", "set to", "mean", "worst"], rows))


if __name__ == "__main__":
    main()
