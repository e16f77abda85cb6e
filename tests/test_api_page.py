import re
from pathlib import Path

import texjax
from experiments import api


def test_the_reference_page_is_current():
    stored = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert stored == api.page(), "run python experiments/api.py docs/api.md"


def test_every_public_name_has_a_docstring_and_no_any_in_its_signature():
    for name in api.public_names(texjax):
        parts = list(api.describe(name))
        assert all(part.strip() for part in parts), name
        assert not re.search(r"(: |-> )Any\b", "".join(parts)), name
