"""Each paper's script, at its tiny size."""

import numpy as np
import pytest
from PIL import Image

import texjax
from experiments.papers import (
    ablation,
    cooccurrence,
    deep_correlations,
    expansion,
    guided_correspondence,
    measures,
    representations,
)
from tests.end_to_end import optimised, quick_compiling, traced, without_flow  # noqa: F401
from tests.pictures import example
from tests.training import tiny

SCRIPTS = cooccurrence, deep_correlations, expansion, guided_correspondence, representations


@pytest.fixture
def run(tmp_path):
    """Gives each part's table as its file has it, once the files have been checked."""

    def run(script, *arguments):
        tables, name = {}, script.__name__.rpartition(".")[2]
        for part, result in script.main([*arguments, "--tiny", "-o", str(tmp_path)]).items():
            with Image.open(tmp_path / f"{name}-{part}.jpg") as figure:
                assert figure.size == result.figure.size
                assert abs(np.float32(figure) - np.float32(result.figure)).mean() < 12
                assert np.std(figure) > 15
            lines = (tmp_path / f"{name}-{part}.md").read_text("utf-8").splitlines()
            names, _, *rows = ([cell.strip() for cell in x.split("|")[1:-1]] for x in lines)
            assert len(rows) == len(result.table) > 0
            assert not {"nan", "inf", "-inf"} & {cell for row in rows for cell in row}
            tables[part] = [dict(zip(names, row, strict=True)) for row in rows]
        return tables

    return run


def column(table, name, by):
    return {row[by]: float(row[name]) for row in table}


@pytest.mark.long
def test_cooccurrence_samples_follow_their_conditions_and_are_no_copies(run):
    tables = run(cooccurrence)
    (fidelity,), (novelty,) = tables["fidelity"], tables["novelty"]
    assert float(fidelity["L1 to its condition"]) < float(fidelity["L1 to others"])
    assert float(fidelity["Diversity"]) > 0.5
    # The shipped generator learned these very crops, so the search must find them.
    assert float(novelty["Real crop, 96²"]) < 0.01 < 10 < float(novelty["Sample, 96²"])
    errors = column(tables["stability"], "L1 to its input", "Round")
    assert list(errors) == ["1", "2"]
    assert errors["1"] == float(fidelity["L1 to its condition"])
    assert float(tables["stability"][-1]["Variety"]) > 0.8
    (morph,) = tables["morphs"]
    assert float(morph["Largest step"]) < 0.25 * float(morph["End to end"])


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_without_deep_correlations_the_periodicity_of_shingles_is_lost(run):
    table = run(deep_correlations, "shingles")["terms"]
    errors = column(table, "Autocorrelation error", "Variant")
    assert len(errors) == 6
    assert errors["all"] < 0.7 * errors["no correlation"]


@pytest.mark.long
def test_expanding_a_crop_again_and_again_keeps_it_sharp(run):
    sharpness = column(run(expansion)["stress"], "Sharpness", "Round")
    assert list(sharpness) == ["1", "2"]
    assert all(0.6 < value < 1.4 for value in sharpness.values())


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_the_occurrence_penalty_spreads_the_matches(run):
    """At the tiny size the results are still noise, whose coverage is a matter of chance."""
    tables = run(guided_correspondence, "leaves", "--side", "64", "--steps", "40")
    coverage = column(tables["occurrence"], "Coverage", "Loss")
    assert len(coverage) == 3
    assert coverage["weight 0.05"] > coverage["weight 0.0"] + 0.05


def test_tqc_retrieves_a_folders_textures_and_more_bytes_give_a_better_picture(run, tmp_path):
    (folder := tmp_path / "textures").mkdir()
    for name in "gravel", "ice", "leaves":
        texjax.write_image(folder / f"{name}.png", example(name))
    (folder / "notes.txt").write_text("not a picture")
    tables = run(representations, str(folder))
    assert {row["Crops"] for row in tables["retrieval"]} == {"12"}
    assert column(tables["retrieval"], "Precision", "Measure")["TQC"] > 0.7  # chance is 0.27
    ours = [row for row in tables["quality"] if row["Codec"] == "texjax"]
    assert all(float(row["Bytes"]) <= float(row["Ratio"]) * 64 * 64 * 3 for row in ours)
    fewer, more = column(ours, "PSNR", "Ratio").values()
    assert more > fewer + 3


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.__name__)
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["missing"], "no folder or picture at missing"),
        (["."], "has no pictures"),
        (["notes.txt"], "notes.txt"),
        (["--side", "3"], "or more, not 3"),
    ],
    ids=["missing", "empty", "text", "side"],
)
def test_a_mistake_is_named_and_nothing_is_written(
    script, arguments, named, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("not a picture")
    with pytest.raises(SystemExit, match="2"):
        script.main([*arguments, "-o", "out"])
    assert named in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_the_colour_distance_is_that_of_a_plain_search():
    exemplar, result = (np.asarray(example(name))[:30, :41] for name in ("leaves", "stones"))
    windows = np.lib.stride_tricks.sliding_window_view(exemplar, (10, 10, 3))
    least = [
        np.sqrt(((windows - result[y : y + 10, x : x + 10]) ** 2).mean((-3, -2, -1)).min())
        for y in (0, 10, 20)
        for x in (0, 10, 20, 30)
    ]
    found = measures.sources(exemplar, result)["Colour distance"]
    assert found == pytest.approx(255 * np.mean(least), 1e-4)
    repeated = np.tile(exemplar[5:15, 7:17], (3, 3, 1))
    assert measures.sources(exemplar, repeated)["Coverage"] == pytest.approx(100 / (30 * 41))


def test_a_crop_of_the_features_is_matched_to_where_it_came_from():
    source = np.random.default_rng(0).normal(size=(16, 16, 2)).astype(np.float32)
    matches, error = guided_correspondence.matched(source[3:, 6:], source)
    assert matches.tolist() == np.arange(16).reshape(4, 4)[1:, 2:].ravel().tolist()
    assert error == 0


@pytest.mark.long
def test_an_ablation_changes_only_the_network_whose_loss_it_removes():
    state = tiny.MODEL.init(tiny.KEY, tiny.EXEMPLAR)
    variants = {"all": [], "none": ["cooccurrence", "adversarial"]}
    trained = dict(ablation.train_each(tiny.MODEL, state, 2, variants))
    before, moved, still = (tiny.flat(x.weights.params) for x in (state, *trained.values()))
    assert np.mean(moved != before) > 0.5
    np.testing.assert_array_equal(still, before)
    with pytest.raises(texjax.InputError, match="no loss called l1"):
        dict(ablation.train_each(tiny.MODEL, state, 1, {"typo": ["l1"]}))


@pytest.fixture
def traced_only(monkeypatch):
    def step(model, key, state, real=texjax.Model.step):
        return state, traced(real)(model, key, state)[1]

    monkeypatch.setattr(texjax.Model, "step", step)
    for owner, name in (
        (texjax, "synthesize"),
        (texjax, "optimise"),
        (texjax.Method, "run"),
        (texjax.Model, "init"),
        (texjax.Generator, "sample"),
    ):
        monkeypatch.setattr(owner, name, traced(getattr(owner, name)))


@pytest.mark.long
@pytest.mark.usefixtures("resnet18", "traced_only")
@pytest.mark.parametrize(
    ("script", "counts"),
    [
        (cooccurrence, {"ablations": 4}),
        (deep_correlations, {"smoothness": 4, "larger": 2, "stress": 2}),
        (expansion, {"losses": 5, "patches": 3}),
        (guided_correspondence, {"comparison": 3, "contextual": 2, "editing": 4, "following": 1}),
        (guided_correspondence, {"texturenets": 4, "spade": 4}),
        (representations, {"scale": 2, "ranking": 3, "codecs": 3, "clips": 1}),
    ],
    ids=["cooccurrence", "deep", "expansion", "guided", "generators", "representations"],
)
def test_every_other_part_has_a_row_for_each_variant(script, counts, run):
    tables = run(script, "stones", "--only", *counts)
    assert {part: len(table) for part, table in tables.items()} == counts
