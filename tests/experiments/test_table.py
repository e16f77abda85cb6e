import csv

import numpy as np
import pytest

import texjax
from experiments import table
from tests.end_to_end import quick_compiling, without_flow  # noqa: F401
from tests.pictures import example


def test_a_table_scores_ours_beside_anothers_and_goes_on_after_a_stop(
    tmp_path, monkeypatch, inception
):
    exemplars, theirs, made = tmp_path / "in", tmp_path / "A&B_net", []
    for folder in exemplars, theirs:
        folder.mkdir()
        texjax.write_image(folder / "wall.png", example("leaves")[:48, :48])
        texjax.write_image(folder / "wall-2.png", example("stones")[:48, :48])

    def noise(key, exemplar, shape, **options):
        made.append(key)
        if len(made) == 3:
            raise KeyboardInterrupt
        return np.random.default_rng(len(made)).random((*shape, 3))

    monkeypatch.setattr(texjax, "synthesize", noise)
    flags = f"{exemplars} -o {tmp_path} --methods gram --seeds 2 --size 48 --beside {theirs}"
    with pytest.raises(KeyboardInterrupt):
        table.main(flags.split())
    table.main(flags.split())
    assert len(made) == 5
    ours, copies = csv.DictReader((tmp_path / "table.csv").read_text("utf-8").splitlines())
    assert float(copies["sifid"]) < 0.01 < 1 < float(ours["sifid"])
    assert (float(copies["largest_copy"]), float(ours["largest_copy"])) == (1, 0)
    assert float(ours["diversity"]) > 0.3
    assert r"A\&B\_net/ & $0.000 \pm 0.000$" in (tmp_path / "table.tex").read_text("utf-8")
    assert texjax.read_image(tmp_path / "sheet.jpg").shape[1] > 3 * 48
    with pytest.raises(SystemExit):
        table.main([str(exemplars), "--methods", "quilt"])
