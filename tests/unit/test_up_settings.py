"""edged-up.toml, as people write it."""

import argparse
import tomllib

from hypothesis import given, settings
from hypothesis import strategies as st

from edged.cli.fleet import up, up_settings
from edged.errors import EdgedError
from edged.files.editing import with_value
from tests.support.records import FolderTestCase

WRITTEN = """\
# Ours.
"max-frame"='1 MB' # For #pictures.
cors = [
    "https://a.example",  # The shop.
]
token_file = '''
idle = 1'''
  idle = 600
"""


class Settings(FolderTestCase):
    def settle(self, content, *flags):
        (self.folder / "edged-up.toml").write_bytes(content)
        parser = argparse.ArgumentParser()
        up.add_arguments(parser)
        return up_settings.settle(parser.parse_args([f"--state={self.folder}", *flags]))

    def test_a_flag_replaces_only_its_own_value(self):
        flags = "--max-frame=2MB", "--idle=1m", "--cors=*", "--insecure"
        for encoding in ("utf-8", "utf-16"):
            values, text = self.settle(WRITTEN.replace("\n", "\r\n").encode(encoding), *flags)
            expected = WRITTEN.replace("'1 MB'", '"2MB"').replace("600", '"1m"')
            expected = expected.replace('[\n    "https://a.example",  # The shop.\n]', '["*"]')
            self.assertEqual(text, f"{expected}insecure = true\n")
            self.assertEqual(values["token_file"], str(self.folder / "idle = 1"))

    def test_a_mistake_names_the_file_and_the_key(self):
        for text, cause in {
            "memroy = 1": "memroy: unknown key; did you mean 'memory'",
            "memory = 0": "memory: must be above 0",
            "cors = ['a.example']": "cors: .* is not an origin",
            "max_frame = '1MB'\nmax-frame = '2MB'": "max_frame: unknown key",
            "idle = 10m": "not valid TOML.*in quotes",
        }.items():
            error = self.assertRaises(EdgedError, self.settle, text.encode())
            self.assertRegex(str(error), f"edged-up.toml: {cause}")

    @settings(max_examples=50, derandomize=True, deadline=None)
    @given(st.sampled_from(["cors", "idle", "new"]), st.text() | st.lists(st.text(), max_size=2))
    def test_any_value_reads_back_and_the_rest_stays(self, key, value):
        changed = with_value(WRITTEN, key, value)
        self.assertEqual(tomllib.loads(changed), tomllib.loads(WRITTEN) | {key: value})
        self.assertIn("# For #pictures.", changed)
