"""Loads a placement scheme by its built-in name or `module:Class`."""

from edged.calls import quoted
from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.placement.baselines import Everywhere, GreedyDual, Hash
from edged.placement.foresight import Foresight, Frugal
from edged.placement.guarded import Guarded
from edged.placement.histogram import Histogram
from edged.placement.scheme import Scheme
from edged.system import plugins

DEFAULT_SCHEME = "foresight"
ORACLE = "oracle"
BUILT_IN: dict[str, type[Scheme]] = {
    DEFAULT_SCHEME: Foresight,
    "default": Foresight,
    "frugal": Frugal,
    "hash": Hash,
    "greedy-dual": GreedyDual,
    "histogram": Histogram,
    "everywhere": Everywhere,
}


def check_name(spec: str) -> str:
    if spec == ORACLE:
        raise EdgedError("the placement oracle knows the future, so it runs on sim alone")
    if spec not in BUILT_IN and ":" not in spec:
        hint = suggestion(spec, [*BUILT_IN, ORACLE, "module:Class"])
        raise EdgedError(f"unknown placement {quoted(spec)}; {hint}")
    return spec


def load_scheme(spec: str, forgiving: bool = True) -> Scheme:
    """A new scheme with a built-in name or `module:Class`. Any fault raises EdgedError."""
    if check_name(spec) in BUILT_IN:
        return BUILT_IN[spec]()
    try:
        scheme = plugins.subclass(plugins.load(spec), Scheme, "edged.placement.Scheme")
        return Guarded(scheme(), forgiving)
    except (Exception, SystemExit) as error:  # The user's constructor may raise anything.
        cause = error if isinstance(error, EdgedError) else f"{type(error).__name__}: {error}"
        raise EdgedError(f"placement {quoted(spec)} cannot be loaded: {cause}") from None
