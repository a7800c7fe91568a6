"""Experiment 2: four unequal computers, and clients that roam among them."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from PIL import Image, ImageOps

from edged.analysis.figures import add_legend, add_title, new_figure, styled
from edged.analysis.statistics import Interval
from edged.files.output import MARK, Table, write_file
from edged.lab.campaign import CampaignResults
from edged.lab.paper.findings import Findings, delay_figure, delay_tables, draw_bars, mean, schemes

_NUMBERS = range(1, 5)  # Computer N has the power of N of the paper's cores.
_PORTRAIT = Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")  # Public domain.
_WIDTHS = (160, 320, 480, 640)  # Half the paper's, and so a quarter of the work.
_CORE = 0.15  # Real cores for each of the paper's ten, which leaves half a core for the daemons.


@styled
def present(results: CampaignResults, title: str = "Clique of simulated computers") -> Findings:
    title = f"{title}, on {results.campaign.backend}"
    peak = list(results.campaign.factors["others"])[-1]
    names = [f"computer {number}" for number in _NUMBERS]

    def loads(scheme: str, in_cores: bool) -> list[Interval]:
        levels = {"others": peak, "scheme": scheme}
        return [mean(results, f"load.edge{n}", levels, n if in_cores else 100) for n in _NUMBERS]

    shares = {scheme: loads(scheme, in_cores=False) for scheme in schemes(results)}
    cores = {scheme: loads(scheme, in_cores=True) for scheme in schemes(results)}
    rows = [
        [name, *(f"{cores[s][row].value:.2f} ({shares[s][row].value:.0f}%)" for s in cores)]
        for row, name in enumerate(names)
    ]
    load_table = Table(f"Busy cores (and load) with {peak} other clients", ["", *cores], rows)

    figure, (upper, lower) = new_figure(2, height=1.8)
    draw_bars(upper, results, names, cores)
    draw_bars(lower, results, names, shares)
    upper.set_ylabel("busy cores, of its N")
    lower.set_ylabel("load, % of its own cores")
    add_title(figure, f"{title}, with {peak} other clients")
    add_legend(figure)
    return Findings(
        [*delay_tables(results, "others"), load_table],
        {"delay": delay_figure(results, "others", title, "other clients"), "load": figure},
    )


def with_opencv(folder: Path) -> dict[str, Any]:
    """The overrides for real face detection on two cores. It writes their pictures in `folder`."""
    files = portraits(folder)
    return {
        "computer.lambdas.face_detection": {"kind": "faces"},
        "computer.lambdas.eyes_detection": None,
        "computer.processor": None,
        **{f"computers.edge{n}": {"processor": None, "cores": n * _CORE} for n in range(1, 5)},
        "policy_options.est.sizes": [file.stat().st_size for file in files],
        "workloads.tagged": {"size": None, "pictures": [str(files[1])]},
        # The pause keeps each of these to about a seventh of all the cores, as at full scale.
        "workloads.others": {"size": None, "pictures": list(map(str, files)), "pause": "250 ms"},
    }


def portraits(folder: Path) -> list[Path]:
    """Write one photograph in four sizes, the smallest first."""
    return [_picture(folder, width) for width in _WIDTHS]


def _picture(folder: Path, width: int) -> Path:
    content, height = io.BytesIO(), width * 3 // 4
    with Image.open(_PORTRAIT) as portrait:
        fitted = ImageOps.fit(portrait, (width, height), centering=(0.5, 0.2))
    fitted.save(content, "JPEG", quality=95, comment=MARK)
    return write_file(folder.absolute() / f"{width}x{height}.jpg", content.getvalue())
