"""The comparison that tools/agreement.py makes."""

import runpy

from edged.analysis import summarise
from tests.support.daemons import ROOT
from tests.support.scenarios import LabTestCase, small


class AgreementTests(LabTestCase):
    def test_runs_agree_only_within_the_tolerance(self):
        compare = runpy.run_path(str(ROOT / "tools" / "agreement.py"))["compare"]
        usual, near, far = (
            summarise(self.simulate(small({"computer.processor": processor})))
            for processor in ({"cores": 8, "speed": speed} for speed in (1e9, 0.95e9, 0.7e9))
        )
        self.assertTrue(compare(usual, near)[1])
        self.assertFalse(compare(usual, far)[1])
        self.assertFalse(compare(far, usual)[1])
