"""The few endpoints worth a closer look, among very many."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from heapq import heapify, heappop, heappush

from edged.policies.queue_aware.endpoint_model import EndpointModel

_LENGTH = 3
_MET_AT_ONCE = 8
_LONGEST_GAP = 50  # Calls between newcomers, while those already met will do.
_BUSY = 1.25  # Times what a call would take there if it were alone.

_Entry = tuple[float, int, EndpointModel]


class Shortlist:
    """A heap of the endpoints' scores for a usual call, each as of its last ranking.

    `untried` makes models of the other computers, each only when it can be tried.
    """

    def __init__(
        self,
        models: Sequence[EndpointModel],
        untried: Iterator[EndpointModel],
        score: Callable[[EndpointModel], float],
    ) -> None:
        self._score = score
        self._order = itertools.count()
        self._entries = {model: (score(model), next(self._order), model) for model in models}
        self._models = list(models)
        self._turn = self._since_met = 0
        self._untried = untried
        self._meet_next()
        self._rebuild()

    def take(self) -> list[EndpointModel]:
        """The best endpoints, and one in turn so that no score is old for ever."""
        if self._newest is not None and self._newest.used_at and self._wants_another():
            self._meet_next()
            if self._newest is not None:
                heappush(self._heap, self._entries[self._newest])
        heap, entries = self._heap, self._entries
        best: list[_Entry] = []
        while heap and len(best) < _LENGTH:
            entry = heappop(heap)
            if entries[entry[2]] is entry:
                best.append(entry)
        for entry in best:
            heappush(heap, entry)
        self._turn = (self._turn + 1) % len(self._models)
        in_turn = self._models[self._turn]
        self.rank(in_turn)
        return [*[entry[2] for entry in best], in_turn]

    def rank(self, model: EndpointModel) -> None:
        """Score an endpoint anew. Its old entry stays in the heap, and is skipped."""
        old = self._entries.get(model)
        if old is not None and (score := self._score(model)) != old[0]:
            entry = self._entries[model] = score, next(self._order), model
            heappush(self._heap, entry)
            if len(self._heap) > 2 * len(self._entries):
                self._rebuild()

    def _wants_another(self) -> bool:
        """Meeting all at once would send a quiet dispatcher's calls ever further for minutes."""
        heap, met = self._heap, len(self._models)
        while self._entries[heap[0][2]] is not heap[0]:
            heappop(heap)
        score, _, best = heap[0]
        if not best.machine.link.known_bytes:
            return True
        self._since_met += 1
        due = met < _MET_AT_ONCE or self._since_met >= min(met, _LONGEST_GAP)
        alone = best.machine.link.mean_latency + best.curve.time(best.costs.line.x)
        return due or score > _BUSY * alone

    def _meet_next(self) -> None:
        self._since_met = 0
        self._newest = model = next(self._untried, None)
        if model is not None:
            self._entries[model] = self._score(model), next(self._order), model
            self._models.append(model)

    def _rebuild(self) -> None:
        self._heap = list(self._entries.values())
        heapify(self._heap)
