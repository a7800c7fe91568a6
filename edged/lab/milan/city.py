"""Holds a city's activity by cell and time, and draws Monte Carlo drops from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from random import Random

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edged.errors import EdgedError

SIDE = 100  # A cell's id is SIDE * row + column + 1, from the south-west corner.
CELLS = SIDE * SIDE
SLOT_MINUTES = 10
SLOTS = 24 * 60 // SLOT_MINUTES
BLOCK = 3


def time_of_day(slot: int) -> str:
    return "{:02}:{:02}".format(*divmod(slot * SLOT_MINUTES, 60))


@dataclass(frozen=True)
class Drop:
    """Nine cells in one slot: three rows of three, from the south-west."""

    cells: tuple[int, ...]
    slot: int
    activity: tuple[float, ...]

    @property
    def time_of_day(self) -> str:
        return time_of_day(self.slot)


class City:
    """Internet activity, in the data set's own unit, by cell and ten-minute slot of the Rome day.

    Show `description` beside any result: it says what the data is and what it lacks.
    """

    def __init__(
        self,
        name: str,
        grid: NDArray[np.float64],
        notes: Sequence[str] = (),
        synthetic: bool = False,
    ) -> None:
        self.name = name
        self.grid = grid  # [cell - 1, slot]; NaN where nothing was recorded.
        self.synthetic = synthetic
        self._known = ~np.isnan(grid)
        if not self._known.any():
            raise EdgedError(f"{name} holds no activity")
        self.notes = list(notes)
        if not self.has_blocks:
            self.notes.append(
                "it has no full 3x3 block, so a drop takes nine cells that are not neighbours"
                + (", some of them repeated" if len(self.cells) < BLOCK**2 else "")
            )

    @cached_property
    def cells(self) -> list[int]:
        return [int(index) + 1 for index in np.flatnonzero(self._known.any(axis=1))]

    @cached_property
    def slots(self) -> list[int]:
        return [int(slot) for slot in np.flatnonzero(self._known.any(axis=0))]

    @cached_property
    def mean_activity(self) -> float:
        """Over all cells and slots: a scale by which to turn activity into a rate of users."""
        return float(np.nanmean(self.grid))

    @property
    def has_blocks(self) -> bool:
        return bool(len(self._blocks))

    @property
    def description(self) -> str:
        size = f"{self.name}: {len(self.cells):,} cells, {len(self.slots)} of {SLOTS} slots"
        return "; ".join([size, *self.notes])

    def activity(self, cell: int, slot: int) -> float:
        """NaN if the trace has no row for that cell and slot."""
        if not (1 <= cell <= CELLS and 0 <= slot < SLOTS):
            raise EdgedError(f"there is no cell {cell} or no slot {slot}")
        return float(self.grid[cell - 1, slot])

    def drop(self, random: Random) -> Drop:
        """One of the blocks and slots for which all nine cells are known, each as likely.

        If there is none, it is a random slot and nine random cells that are known in that slot.
        """
        cells, slot = self._block(random) if self.has_blocks else self._scattered(random)
        return Drop(tuple(cells), slot, tuple(self.activity(cell, slot) for cell in cells))

    @cached_property
    def _blocks(self) -> NDArray[np.intp]:
        whole = self._known.reshape(SIDE, SIDE, SLOTS)
        for axis in (0, 1):
            whole = np.logical_and.reduce(sliding_window_view(whole, BLOCK, axis), axis=-1)
        return np.flatnonzero(whole)

    def _block(self, random: Random) -> tuple[list[int], int]:
        place, slot = divmod(int(self._blocks[random.randrange(len(self._blocks))]), SLOTS)
        south, west = divmod(place, SIDE - BLOCK + 1)
        rows, columns = range(south, south + BLOCK), range(west, west + BLOCK)
        return [SIDE * row + column + 1 for row in rows for column in columns], slot

    def _scattered(self, random: Random) -> tuple[list[int], int]:
        slot = random.choice(self.slots)
        known = [int(index) + 1 for index in np.flatnonzero(self._known[:, slot])]
        rounds, rest = divmod(BLOCK**2, len(known))
        cells = known * rounds + random.sample(known, rest)
        random.shuffle(cells)
        return cells, slot
