"""Serverless computing for edge networks."""

from edged.errors import BadInput
from edged.worker.exchange import Request, Response

__all__ = ["BadInput", "Request", "Response"]
__version__ = "0.2.0"

TYPE_CHECKING = False
if TYPE_CHECKING:
    from edged.client.functions import acall as acall
    from edged.client.functions import amap as amap
    from edged.client.functions import call as call
    from edged.client.functions import map as map


def __getattr__(name: str) -> object:
    """Imported when first named, so that a function that calls no other starts sooner."""
    if name not in ("call", "map", "acall", "amap"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from edged.worker import standard

    globals()[name] = getattr(standard.run(standard.module, "edged.client.functions"), name)
    return globals()[name]
