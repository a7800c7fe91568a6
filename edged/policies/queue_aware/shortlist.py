"""The few lanes worth a closer look, among very many."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from heapq import heapify, heappop, heappush

from edged.policies.queue_aware.endpoint_model import EndpointModel

_LENGTH = 3

_Entry = tuple[float, int, EndpointModel]


class Shortlist:
    """A heap of the lanes' scores for a usual call, each as of the last time that it was ranked.

    `strangers` makes lanes for the other computers, and is asked for one only when it can be tried.
    """

    def __init__(
        self,
        lanes: Sequence[EndpointModel],
        strangers: Iterator[EndpointModel],
        score: Callable[[EndpointModel], float],
    ) -> None:
        self._score = score
        self._order = itertools.count()
        self._entries = {lane: (score(lane), next(self._order), lane) for lane in lanes}
        self._lanes = list(lanes)
        self._turn = 0
        self._strangers = strangers
        self._meet_next()
        self._rebuild()

    def take(self) -> list[EndpointModel]:
        """The best lanes, and one in turn so that no score is old for ever."""
        if self._newest is not None and self._newest.used_at:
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
        self._turn = (self._turn + 1) % len(self._lanes)
        in_turn = self._lanes[self._turn]
        self.rank(in_turn)
        return [*[entry[2] for entry in best], in_turn]

    def rank(self, lane: EndpointModel) -> None:
        """Score a lane anew. Its old entry stays in the heap, and is skipped."""
        old = self._entries.get(lane)
        if old is not None and (score := self._score(lane)) != old[0]:
            entry = self._entries[lane] = score, next(self._order), lane
            heappush(self._heap, entry)
            if len(self._heap) > 2 * len(self._entries):
                self._rebuild()

    def _meet_next(self) -> None:
        self._newest = lane = next(self._strangers, None)
        if lane is not None:
            self._entries[lane] = self._score(lane), next(self._order), lane
            self._lanes.append(lane)

    def _rebuild(self) -> None:
        self._heap = list(self._entries.values())
        heapify(self._heap)
