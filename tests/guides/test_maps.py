"""Reading guide maps as people save them."""

import io

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image, ImageDraw

import texjax
from texjax.guides import orientation
from texjax.guides.maps import augment_guide
from texjax.images.augmentation import augment, choose_transforms
from texjax.images.exemplar import Exemplar
from texjax.inputs.guides import check_guides
from texjax.synthesis.exemplars import make_guides

Y, X = np.indices((120, 160))
REGIONS = np.where(np.hypot(Y - 60, X - 50) < 30, 1, np.where(X + Y / 3 > 140, 2, 0))


def saved(colours, size=(160, 120), **options):
    picture = Image.fromarray(np.uint8(colours)[REGIONS]).resize(size, Image.Resampling.BICUBIC)
    file = io.BytesIO()
    picture.save(file, "JPEG" if options else "PNG", **options)
    return np.asarray(Image.open(file), np.float32) / 255


def stripes(degrees):
    angle = np.radians(degrees)
    return np.float32(0.5 + 0.4 * np.sin((X * np.sin(angle) + Y * np.cos(angle)) * 0.6))[..., None]


def degrees_off(vectors, degrees):
    wanted = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    return np.degrees(np.arccos(np.clip(abs(np.asarray(vectors) @ wanted), 0, 1))).mean()


@pytest.mark.parametrize(
    "colours",
    [
        [[0, 0, 0], [255, 255, 255], [128, 128, 128]],
        [[255, 0, 0], [0, 255, 0], [0, 0, 255]],
        [[200, 180, 40], [160, 90, 200], [120, 180, 40]],
    ],
)
@pytest.mark.parametrize(
    "options", [{"quality": 50}, {"size": (640, 400)}, {"size": (1500, 1100), "quality": 80}]
)
def test_a_compressed_or_resized_label_map_reads_as_a_clean_one(colours, options):
    guides = check_guides(labels=(saved(colours, **options), saved(colours)))
    assert guides.labels.count == 3
    source, target, _ = make_guides(guides, np.zeros((120, 160, 3)), (120, 160), paper=False)[
        "labels"
    ]
    assert len(np.unique(target.reshape(-1, 2), axis=0)) == 3
    assert np.mean((source != target).any(-1)) < 0.005


def test_labels_may_be_small_numbers_or_transparency():
    assert check_guides(labels=(REGIONS, REGIONS)).labels.count == 3
    with pytest.raises(texjax.InputError, match="#030303"):
        check_guides(labels=(REGIONS, REGIONS + 1))
    drawn = np.dstack([np.zeros((120, 160, 3)), REGIONS == 1])
    labels = check_guides(labels=(drawn, drawn[::-1])).labels
    assert (labels.count, labels.target[59, 50]) == (2, labels.source[60, 50])


def test_a_label_that_the_source_lacks_is_refused_by_its_colour():
    source, target = (
        saved([[0] * 3, [255] * 3, last], quality=90) for last in ([0] * 3, [0, 0, 255])
    )
    with pytest.raises(texjax.InputError, match=r"#0[01]0[01]f[ef], which the source"):
        check_guides(labels=(source, target))


def test_a_progression_is_found_in_light_or_in_roughness_alone():
    grain, ramp = np.random.default_rng(0).uniform(-0.3, 0.3, (120, 160, 1)), X[..., None] / 160
    for image in 0.3 + 0.4 * ramp + grain, 0.5 + grain * ramp:
        assert abs(np.corrcoef(texjax.estimate_progression(image).ravel(), X.ravel())[0, 1]) > 0.95


def test_only_the_paper_preset_gives_a_target_progression_the_histogram_of_the_source():
    ramp = X[..., None] / 159
    guides = check_guides(progression=(ramp**3, ramp))
    fast, paper = (
        make_guides(guides, ramp, (120, 160), paper=p)["progression"] for p in (False, True)
    )
    np.testing.assert_allclose(fast.target, ramp, atol=0.01)
    np.testing.assert_allclose(paper.target, paper.source, atol=0.02)


@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_every_way_to_draw_an_orientation_gives_its_angle(degrees):
    x, y = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    strokes = Image.new("L", (320, 240), 255)
    for left, top in (90, 80), (220, 150):
        ends = left - 60 * x, top + 60 * y, left + 60 * x, top - 60 * y
        ImageDraw.Draw(strokes).line(ends, 0, 4)
    for picture in (
        np.asarray(strokes),
        np.full((9, 9, 1), degrees / 180),
        np.full((9, 9, 3), [0.5 + x / 2, 0.5 + y / 2, 0]),
        np.full((9, 9, 2), [-3 * x, -3 * y]),
        texjax.estimate_orientation(stripes(degrees)),
    ):
        field = orientation.read_field(check_guides(orientation=picture).orientation, (60, 80))
        assert degrees_off(orientation.as_vectors(field), degrees) < 5


def test_rotated_copies_stay_sharp_and_their_orientations_turn_with_them():
    image = jnp.asarray(stripes(20))
    guides = check_guides(orientation=np.zeros((4, 4)), flips=True, rotations=6)
    transforms = choose_transforms(6, flips=True)
    field = make_guides(guides, image, (8, 8), paper=False)["orientation"].source
    copies, fields = augment(image, transforms), augment_guide(field, "orientation", transforms)
    exemplar = Exemplar(image, transforms=transforms)
    assert len(copies) == 12
    np.testing.assert_allclose(copies[0], image, atol=1e-5)
    for copy, field in zip(copies, fields, strict=True):
        assert copy[40:80, 60:100].std().item() == pytest.approx(image.std().item(), rel=0.03)
        np.testing.assert_allclose(field[60, 80], orientation.measure(copy)[60, 80], atol=0.08)
    assert exemplar.usable((120, 160)).mean((1, 2))[:2].tolist() == pytest.approx(
        [1, 0.78], abs=0.05
    )
