"""Which lambda serves each model, from the computers' offers."""

from collections.abc import Mapping

from edged.calls import Offer
from edged.dispatcher.core import Dispatcher
from edged.dispatcher.endpoint_table import TableObserver
from edged.dispatcher.pool import Pool
from edged.net.http.model_routes import Model


class ModelTable(TableObserver):
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._claims: dict[str, list[Offer]] = {}  # By lambda.
        self._lapsing: set[str] = set()  # Those of the lambdas that have lost their computers.
        self._models: dict[str, Model] | None = None
        dispatcher.endpoints.observers.append(self)

    @property
    def is_complete(self) -> bool:
        return self._dispatcher.informed

    def pool_changed(self, name: str, pool: Pool) -> None:
        if not (pool.models or name in self._claims):
            return
        self._forget_gone(but=name)
        self._models = None
        if not pool.members:  # Its callers get a 503, and no 404, while it is expected back.
            self._lapsing.add(name)
            return
        self._lapsing.discard(name)
        self._claims[name] = [each.offer for each in pool.members.values() if each.offer.models]
        if not pool.models:
            del self._claims[name]

    def models(self) -> Mapping[str, Model]:
        """Where claims clash, a lambda that is served wins, and then the latest deploy."""
        self._forget_gone()
        if self._models is None:
            offers = [offer for claims in self._claims.values() for offer in claims]
            offers.sort(key=lambda each: (each.name not in self._lapsing, each.revision, each.name))
            self._models = {
                model: Model(offer.name, offer.revision // 1000)
                for offer in offers
                for model in offer.models
            }
        return self._models

    def _forget_gone(self, but: str = "") -> None:
        has_lapsed = self._dispatcher.endpoints.has_lapsed
        for name in [name for name in self._lapsing if name != but and not has_lapsed(name)]:
            self._lapsing.remove(name)
            del self._claims[name]
            self._models = None
