"""What the handles' places become."""

from PIL import ExifTags, Image

import texjax
from texjax.io.input_files import InputFiles
from texjax.ui.components import straightened


def test_the_cameras_lens_settles_the_proportions_of_a_floor(tmp_path):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = 70
    Image.new("RGB", (200, 100)).save(path := tmp_path / "floor.jpg", exif=exif)
    photo = InputFiles().exemplars([str(path)])
    cut, _ = straightened(photo, [(0.3, 0.2), (0.7, 0.2), (0.9, 0.9), (0.1, 0.9)])
    pixels = [(60, 20), (140, 20), (180, 90), (20, 90)]
    known, guessed = (texjax.rectify(photo.images[0], pixels, focal_length=f) for f in (70, None))
    assert cut.images[0].shape == known.shape != guessed.shape
