from random import Random

import numpy as np

from edged.lab.milan import City, load_city, synthetic_city
from edged.lab.milan.synthetic import MILAN, daily_curve
from tests.support.records import FolderTestCase


def city_of(cells_by_slot):
    """A city in which a cell's activity is its id."""
    grid = np.full((10000, 144), np.nan)
    for slot, cells in cells_by_slot.items():
        grid[np.array(cells) - 1, slot] = cells
    return City("test", grid)


class DropTests(FolderTestCase):
    def test_only_whole_blocks_are_drawn(self):
        corner = (9798, 9799, 9800, 9898, 9899, 9900, 9998, 9999, 10000)
        first = (1, 2, 3, 101, 102, 103, 201, 202, 203)
        city = city_of({5: corner, 6: corner[1:], 113: first})
        drops = {city.drop(Random(seed)) for seed in range(20)}
        found = {(drop.cells, drop.activity, drop.time_of_day) for drop in drops}
        self.assertEqual(found, {(corner, corner, "00:50"), (first, first, "18:50")})
        self.assertEqual(city.description, "test: 18 cells, 3 of 144 slots")

    def test_a_block_does_not_wrap_round_the_edge(self):
        cells = [99, 100, 101, 199, 200, 201, 299, 300, 301]
        city = city_of({0: cells})
        self.assertFalse(city.has_blocks)
        self.assertIn("no full 3x3 block", city.description)
        self.assertEqual(sorted(city.drop(Random(1)).cells), cells)

    def test_few_cells_are_repeated_evenly(self):
        city = city_of({0: [1, 50, 900]})
        self.assertEqual(sorted(city.drop(Random(1)).cells), [1, 1, 1, 50, 50, 50, 900, 900, 900])
        self.assertIn("repeated", city.description)

    def test_no_such_cell(self):
        self.assertRefused("no cell 0", city_of({0: [1]}).activity, 0, 0)


class SyntheticTests(FolderTestCase):
    def test_it_is_labelled_and_repeatable(self):
        city = load_city()
        self.assertTrue(city.synthetic)
        self.assertIn("not measured data", city.description)
        self.assertEqual(city.drop(Random(3)), synthetic_city().drop(Random(3)))
        self.assertNotEqual(city.drop(Random(3)), synthetic_city(seed=1).drop(Random(3)))

    def test_it_follows_its_model(self):
        grid = synthetic_city().grid
        logs = np.log(grid.mean(axis=1))
        self.assertClose(np.exp(logs.mean()), MILAN.median, 0.1)
        self.assertClose(logs.std(), MILAN.spread, 0.01)
        self.assertClose(np.corrcoef(logs[:-100], logs[100:])[0, 1], np.exp(-1 / MILAN.reach), 0.03)
        np.testing.assert_allclose(grid.mean(axis=0) / grid.mean(), daily_curve(MILAN.waves), 0.02)
