"""The library's own notes, as the page words them."""

import numpy as np

from tests.ui.actions import assert_in_the_pages_terms
from texjax.inputs import notes
from texjax.inputs.materials import Material, MaterialOptions
from texjax.inputs.requests import Options, check_request
from texjax.ui.components import reworded


def test_no_note_names_a_flag(caplog):
    photo = np.ones((800, 800, 4), np.float32)
    photo[:100] = 0
    request = check_request(photo, (64, 64), Options())
    notes.note_request(photo, request)
    notes.note_normal_maps(Material(photo, {"a normal.png": photo[..., :3]}), MaterialOptions())
    notes.note_large_hole(np.ones((8, 8), bool), "a.png", "the brush")
    assert len(caplog.messages) == 4
    for message in caplog.messages:
        assert message.startswith(reworded(message)[:30])
        assert_in_the_pages_terms(reworded(message))
