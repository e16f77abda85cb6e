import subprocess
import sys

import numpy as np
import pytest

from texjax import examples
from texjax.errors import InputError
from texjax.io.image_reading import read_image


@pytest.mark.parametrize("name", examples.NAMES)
def test_an_example_is_small_and_does_not_tile_already(name):
    image = read_image(examples.path(name))
    assert 240 <= min(image.shape[:2]) <= max(image.shape[:2]) <= 320
    assert examples.path(name).stat().st_size < 200_000
    for rows in (image, image.swapaxes(0, 1)):
        seam, inside = np.abs(rows[0] - rows[-1]).mean(), np.abs(np.diff(rows, axis=0)).mean()
        assert seam > 1.25 * inside


def test_every_shipped_picture_is_named_and_credited():
    folder = examples.path("gravel").parent
    assert sorted(file.stem for file in folder.glob("*.png")) == list(examples.NAMES)
    text = (folder / "CREDITS.md").read_text(encoding="utf-8")
    assert [name for name in examples.NAMES if f"| `{name}.png` |" not in text] == []


def test_an_unknown_name_is_answered_with_the_known_ones():
    with pytest.raises(InputError, match=f"'lava'.*{', '.join(examples.NAMES)}"):
        examples.path("lava")


def test_listing_the_examples_does_not_import_numpy():
    code = "import sys, texjax.examples; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
