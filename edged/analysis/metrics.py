"""Sums up one run as a flat set of numbers, for campaigns and comparisons."""

from edged.analysis.summary import Group, Summary, summarise
from edged.files.text import StrPath

DELAYS = ("mean", "p50", "p90", "p99", "p50_all", "p90_all", "p99_all")


def run_metrics(path: StrPath) -> dict[str, float]:
    """The figures of one run, without its warm-up. What was not recorded is NaN.

    For the whole run, and as `KEY.NAME` for each workload:

    - `calls`, `failed`, `jobs`, `failed_jobs`: counts. `throughput`: OK calls a second.
    - `mean`, `p50`, `p90`, `p99`: seconds, over the jobs that ended OK.
    - `p50_all`, `p90_all`, `p99_all`: over all jobs, a failed one being infinitely late. Compare
      policies by these, since failing the slow calls improves the others.
    - `latency_error_median`, `latency_error_mean`, `processing_error_median`,
      `processing_error_mean`: the estimates' absolute errors in seconds.

    Then `network_throughput` in bits a second over all links, the computers' mean `load`,
    `load.NODE`, `share.NODE`, and the rows of the `metrics` table. With deployed lambdas, also
    `cold_starts`, `cold_share`, `cold_wait`, `starts`, `memory_held` and `memory_peak`.
    """
    return metrics_of(summarise(path, by="workload"))


def metrics_of(summary: Summary) -> dict[str, float]:
    metrics = _group_metrics(summary.total)
    metrics |= {"network_throughput": summary.network_throughput, "load": summary.load}
    for name, group in summary.groups.items():
        if name:
            metrics |= {f"{key}.{name}": value for key, value in _group_metrics(group).items()}
    metrics |= {f"load.{node}": load.mean for node, load in summary.loads.items()}
    metrics |= {f"share.{node}": share for node, share in summary.shares.items()}
    if summary.warmth:
        metrics |= summary.warmth.total.figures()
    return metrics | summary.metrics


def user_p90s(path: StrPath, workload: str | None = None) -> dict[str, float]:
    """Each client's 90th percentile over its jobs, a failed one being infinitely late."""
    groups = summarise(path, by="client", workload=workload).groups
    return {client: group.jobs.p90_all for client, group in groups.items() if group.jobs.count}


def _group_metrics(group: Group) -> dict[str, float]:
    return {
        "calls": group.calls.count,
        "failed": group.calls.failed,
        "jobs": group.jobs.count,
        "failed_jobs": group.jobs.failed,
        **{name: getattr(group.jobs, name) for name in DELAYS},
        "throughput": group.throughput,
        **group.errors.figures(),
    }
