"""The researcher's tutorial, followed as it is written."""

import re

from tests.support.daemons import ROOT
from tests.support.manual import Reader, blocks
from tests.support.outside import outside
from tests.support.scenarios import LabTestCase

PAGE = "docs/tutorial-research.rst"
DOWNLOADS = {
    "Geant2012.graphml": "topologies/Geant2012.graphml",
    "AzureLLMInferenceTrace_code.csv": "azure/llm-inference-2023-code.csv",
}


class TutorialTests(LabTestCase):
    timeout = 300

    def test_it_ends_in_the_figure_that_it_names(self):
        for name, source in DOWNLOADS.items():
            (self.folder / name).symlink_to(outside(source))
        printed = Reader(self, self.folder).follow(blocks(PAGE))
        self.assertNotIn("warning", "".join(printed).lower())
        self.assertIn("Ratios to nearby:Nearby", printed[-1])
        self.assertIn("18/27", printed[-2])  # Where its progress began.
        named = re.findall(r"``((?:first|study)/\S+)``", (ROOT / PAGE).read_text())
        self.assertIn("study/report/p99_all-by-speed_up.pdf", named)
        self.assertEqual([name for name in named if not (self.folder / name).exists()], [])
