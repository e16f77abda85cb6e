"""The front doors with the fast preset, which compiles sooner, for what both presets share."""

from functools import partial

import texjax

synthesize, find_field, make_material, inpaint, seamless = (
    partial(getattr(texjax, name), preset="fast")
    for name in ("synthesize", "find_field", "make_material", "inpaint", "seamless")
)
