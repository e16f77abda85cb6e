"""Adding up a compiled program's cost, and keeping libtpu off the network. No test loads it."""

import subprocess

import pytest

from experiments.tpu import isolation, table
from experiments.tpu.__main__ import main
from experiments.tpu.estimates import Estimate, estimate
from experiments.tpu.programs import Program


def kernel(cycles):
    note = f'backend_config={{"window_config":{{"estimated_cycles":"{cycles}"}}}}'
    return f"%k = (f32[8]{{0:T(128)}}, s32[]) fusion(%x), kind=kLoop, calls=%fused, {note}"


def loop(condition, body, notes=""):
    return f"%w = (s32[], f32[8]{{0}}) while(%t), condition=%{condition}, body=%{body}{notes}"


def program(*entry, **others):
    computations = {
        "fused": ["ROOT %a = f32[8]{0} add(%p, %p)"],
        "fetch": ["%g = f32[5,7,3]{2,1,0:T(8,128)} gather(%p, %i), slice_sizes={1,1,3}"],
        "below.4": ["%n = s32[]{:T(128)} constant(4)", "ROOT %c = pred[] compare(%i, %n)"],
        "open": ["ROOT %c = pred[] compare(%i, %n)"],
        "work": [kernel(100), "%b = f32[8]{0} bitcast(%k)"],
    } | others
    named = {f"%{name}": lines for name, lines in computations.items()} | {"ENTRY %main": entry}
    return "HloModule made_up\n\n" + "".join(
        f"{name} (p: f32[8]) -> f32[8] {{\n  " + "\n  ".join(lines) + "\n}\n\n"
        for name, lines in named.items()
    )


def test_kernels_add_up_through_nested_loops():
    counted = ', backend_config={"known_trip_count":{"n":"10"}}'
    outer = [kernel(7), loop("below.4", "work")]
    found = estimate(program(kernel(1_495_930), loop("open", "outer", counted), outer=outer))
    assert found == Estimate(cycles=1_495_930 + 10 * (7 + 4 * 100), kernels=1 + 10 * (1 + 4))
    assert found.milliseconds == 1


def test_a_loop_with_no_bound_counts_once_and_is_reported():
    assert estimate(program(loop("open", "work"))) == Estimate(100, 1, open_loops=1)


def test_calls_and_every_branch_count():
    lines = (
        "%c = f32[8]{0} call(%x), to_apply=%work",
        "%d = f32[8]{0} conditional(%i, %x, %x), branch_computations={%work, %work}",
        "%e = f32[8]{0} conditional(%i, %x, %x), true_computation=%work, false_computation=%work",
    )
    assert estimate(program(*lines)) == Estimate(500, 5)


def test_a_gather_has_no_price_but_its_rows_are_counted():
    body = ["%f = f32[35,3]{1,0} fusion(%x, %i), kind=kCustom, calls=%fetch"]
    found = estimate(program(loop("below.4", "body"), body=body))
    assert found == Estimate(kernels=4, unpriced=4, gathered=4 * 35)


@pytest.mark.parametrize(
    ("source", "most", "fault"),
    [
        ("jit(f)/gather", 9, "one turn for each patch"),
        ("jit(f)/transpose(jvp())/scatter-add", 9, "one turn for each patch"),
        ("jit(gather)/while", 3, "over 3 kernels"),
        ("jit(gather)/while", 4, None),
    ],
)
def test_a_loop_over_patches_or_too_many_kernels_is_a_fault(source, most, fault):
    cost = estimate(program(loop("below.4", "work", f', metadata={{op_name="{source}"}}')))
    found = table.faults(Program("It", tuple, most), cost)
    assert [fault in each for each in found] == ([True] if fault else [])


def test_a_text_with_no_estimates_is_a_fault_and_not_a_free_program():
    assert table.faults(Program("It", tuple, 9), estimate(program()))
    with pytest.raises(ValueError, match="no entry"):
        estimate("")


@pytest.fixture
def commands(monkeypatch, tmp_path):
    """The commands that would be run. They succeed unless `status` is set."""

    class Commands(list):
        status = 0

    def run(line, **options):
        recorded.append((line, options.get("env")))
        return subprocess.CompletedProcess(line, recorded.status, "", "Operation not permitted")

    recorded = Commands()
    monkeypatch.setattr(subprocess, "run", run)
    monkeypatch.setattr(isolation.sys, "platform", "linux")
    monkeypatch.setattr(isolation, "_libtpu", lambda: tmp_path)
    monkeypatch.setattr(isolation, "_namespace", lambda: "net:[1]")
    return recorded


def test_the_compiler_starts_with_no_network_and_told_to_ask_no_server(commands, tmp_path):
    assert main(["--small"]) == 0
    line, variables = commands[-1]
    assert (line[:2], line[-1]) == (["unshare", "--net"], "--small")
    assert variables["TPU_SKIP_MDS_QUERY"] == "1"
    assert variables["PYTHONPATH"].startswith(str(tmp_path))


def test_without_libtpu_the_estimate_is_skipped_with_a_line(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(subprocess, "run", lambda line, **_: subprocess.CompletedProcess(line, 1))
    assert main(["--small"]) == 0
    assert "estimate is skipped: pip couldn't install libtpu" in capsys.readouterr().out


def test_without_a_namespace_nothing_is_started(commands, capsys):
    commands.status = 1
    with pytest.raises(SystemExit, match="2"):
        main([])
    assert [line[-1] for line, _ in commands] == ["true"]
    assert "unshare --net" in capsys.readouterr().err


def test_the_settings_alone_do_not_pass_for_isolation(commands, monkeypatch):
    main([])
    for name, value in commands[-1][1].items():
        monkeypatch.setenv(name, value)
    with pytest.raises(isolation.IsolationError):
        isolation.is_isolated()
    monkeypatch.setattr(isolation, "_namespace", lambda: "net:[2]")
    assert isolation.is_isolated()
