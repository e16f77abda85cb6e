import jax
import numpy as np
import pytest

import texjax
from tests.pictures import example, sharpness, swaying

KEY = jax.random.key(0)
LEAVES = example("leaves")[:256, :256]


@pytest.mark.long
def test_a_summary_is_true_samples_within_its_budget_and_regrows_the_texture():
    summary = texjax.summarise(KEY, LEAVES, ratio=0.2, side=112)
    for sample, (top, left) in zip(summary.samples, summary.corners, strict=True):
        np.testing.assert_allclose(sample, LEAVES[top:, left:][:112, :112], atol=1e-6)
    assert summary.ratio == (112**2 * 8 + 2 * 16) / (256**2 * 8)
    grown = texjax.regrow(KEY, summary, (256, 256))
    assert sharpness(grown) == pytest.approx(sharpness(LEAVES), rel=0.1)


def test_the_scale_is_the_one_whose_regrown_texture_has_the_least_tqc(monkeypatch):
    small = LEAVES[:128, :128]

    def regrow(key, summary, shape, preset):
        return small[::-1] if len(summary.samples[0]) == 28 else small / 2

    monkeypatch.setattr("texjax.representation.summary.regrow", regrow)
    assert {len(sample) for sample in texjax.summarise(KEY, small).samples} == {28}


def test_clustering_gives_each_of_two_textures_a_sample_and_so_do_regions():
    both = np.hstack([LEAVES[:128, :128], example("ice")[:128, :128]])
    for options in {}, {"region": 128}:
        summary = texjax.summarise(KEY, both, ratio=0.05, side=28, **options)
        assert sorted(sample[..., 0].mean() > 0.35 for sample in summary.samples) == [False, True]


@pytest.mark.long
def test_the_papers_clustering_regrows_stripes_even_in_64_bit_mode(x64):
    stripes = np.float32(np.indices((32, 32, 1))[1] // 2 % 2)
    summary = texjax.summarise(KEY, stripes, preset="paper", side=8)
    result = np.asarray(texjax.regrow(KEY, summary, (30, 32), preset="paper"))
    assert summary.ratio <= 0.25
    assert result.dtype == np.float32
    assert np.diff(result, axis=1).std() > 2 * np.diff(result, axis=0).std() + 0.2


@pytest.mark.long
def test_a_clips_summary_is_tubes_of_it_and_they_move():
    clip = swaying(20, 256)
    summary = texjax.summarise(KEY, clip, ratio=0.2, side=112)
    ((start, top, left),), (tube,) = summary.corners, summary.samples
    np.testing.assert_allclose(255 * tube, clip[start:, top:, left:][:16, :112, :112], atol=1e-3)
    frames = list(texjax.animate(KEY, summary, (256, 256), 20))
    assert np.diff(frames, axis=0).std() == pytest.approx(np.diff(tube, axis=0).std(), rel=0.3)


@pytest.mark.parametrize(
    ("options", "named"),
    [({"ratio": 0.001}, "Give 0.00"), ({"ratio": -1}, "above 0"), ({"side": 30}, "multiple of 4")],
)
def test_a_mistake_is_refused(options, named):
    with pytest.raises(texjax.InputError, match=named):
        texjax.summarise(KEY, LEAVES, **options)
