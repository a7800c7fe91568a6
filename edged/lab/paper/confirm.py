"""Compares runs on Mininet with the same calls in virtual time."""

from edged.files.output import Table
from edged.lab.campaign import CampaignResults
from edged.lab.paper.findings import DELAY

_COLUMNS = {
    "p50_all": ("p50, ms", 1e3),
    DELAY: ("p90, ms", 1e3),
    "load": ("load, %", 100),
    "network_throughput": ("Mb/s", 1e-6),
}


def side_by_side(virtual: CampaignResults, real: CampaignResults) -> Table:
    rows = []
    for pair in zip(virtual.outcomes, real.outcomes, strict=True):
        drop = [f"drop {pair[0].replication}"] if real.campaign.drop else []
        row = [", ".join([*drop, *map(str, pair[0].levels.values())])]
        for metric, (_, scale) in _COLUMNS.items():
            row.append(" / ".join(f"{scale * each.metrics[metric]:.1f}" for each in pair))
        rows.append([*row, " / ".join(f"{each.metrics['failed']:.0f}" for each in pair)])
    header = ["", *(heading for heading, _ in _COLUMNS.values()), "failed"]
    return Table(f"The same calls on sim / on {real.campaign.backend}", header, rows)
