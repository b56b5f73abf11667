"""The benchmark's arithmetic and errors, on sides that report made-up times. Nothing is timed."""

import json
import os
import shlex
import sys

import pytest

from benchmarks.speed import __main__ as driver
from benchmarks.speed import measure, ours, works
from rexjax.core import processor


def printing(text):
    return [sys.executable, "-c", f"print({text!r})"]


def test_a_slice_is_scaled_and_start_up_is_counted_once():
    found = measure.Measured(12.0, 0, seconds=10, share=0.25, score=None, compile_seconds=None)
    assert (found.total(False), found.total(True), found.total(True, 8)) == (40, 42, 322)


def test_time_that_the_host_kept_is_reported(tmp_path, monkeypatch):
    stat = tmp_path / "stat"
    monkeypatch.setattr(measure, "_STAT", stat)
    assert measure.measure(printing('{"seconds": 1}'), {}).stolen is None
    stat.write_text("cpu 100 0 10 500 0 0 0 7 0 0")
    code = f"open({str(stat)!r}, 'w').write('cpu 160 0 15 510 0 0 0 32 0 0'); "
    command = [sys.executable, "-c", code + """print('{"seconds": 1}')"""]
    assert measure.measure(command, {}).stolen == 25


def test_the_operations_by_hand():
    spec = works.WORKS["cmnist_weights"].ours
    row = 2 * 196 * 256 + 3 * 256 * 256 + 3 * 256
    assert works.flops(spec, ours=True) == 2 * (100 + 8 * 401) * 50_000 * row
    assert works.flops(spec, ours=False) == 2 * 8 * 501 * 50_000 * (row + 2 * 196 * 256)


@pytest.mark.parametrize(
    ("seconds", "verdict"), [(8, "2× | 1.5×: met"), (5, "1.25× | 1.5×: MISSED")]
)
def test_an_outside_baseline_gives_the_ratio(seconds, verdict, monkeypatch, capsys):
    monkeypatch.setattr(driver, "OURS", printing('{"seconds": 2, "share": 10, "score": 100}'))
    baseline = shlex.join(printing(f'chatter\n{{"seconds": {seconds}, "share": 20}}'))
    assert driver.main(["sac_cpu", "--rounds=1", f"--baseline={baseline}"]) == 0
    assert f"| sac_cpu | 0.2 / {seconds / 20:g} | {verdict} |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        (["no-such-program"], "cannot run no-such-program"),
        ([sys.executable, "-c", "exit(3)"], "status 3"),
        (printing("done"), "must end by printing JSON"),
        (printing('{"seconds": 1, "share": 0}'), "must end by printing JSON"),
        (printing("[1]"), "must end by printing JSON"),
    ],
)
def test_a_broken_baseline_is_named(baseline, message, monkeypatch, capsys):
    monkeypatch.setattr(driver, "OURS", printing('{"seconds": 1, "score": 100}'))
    assert driver.main(["cnn", f"--baseline={shlex.join(baseline)}"]) == 1
    assert message in capsys.readouterr().err


def test_our_side_of_the_tabular_work_learns(capsys):
    ours.main(json.dumps(works.WORKS["tabular"].ours | {"seeds": 1, "weights": 2}))
    answer = json.loads(capsys.readouterr().out)
    assert answer["score"] > 0.95
    assert answer.keys() == {"seconds", "compile_seconds", "score"}


@pytest.mark.parametrize("name", ["cmnist", "sem", "tabular", "tabular_batched", "cnn", "sac_cpu"])
def test_the_baseline_answers(name):
    if not (python := os.environ.get("REXJAX_TORCH_PYTHON")):
        pytest.skip("REXJAX_TORCH_PYTHON does not name a Python with PyTorch")
    spec = works.shortened(works.WORKS[name].baseline, 0.02)
    found = measure.measure([python, "-m", "benchmarks.speed.baseline"], spec)
    assert found.wall > found.seconds
    assert (found.score is None) == (name in ("sem", "sac_cpu"))


def test_a_warm_work_is_measured_on_the_cache_that_a_first_run_filled():
    code = (
        "import json, pathlib, sys; folder = pathlib.Path(json.loads(sys.argv[1])['cache']); "
        "print(json.dumps({'seconds': 1 + len([*folder.iterdir()])})); (folder / 'kept').touch()"
    )
    assert driver._as_asked([sys.executable, "-c", code], {"warm": True}).seconds == 2


@pytest.mark.parametrize(("features", "runs"), [({"avx2"}, False), ({"avx512_bf16"}, True)])
def test_bfloat16_is_timed_by_default_only_where_it_can_help(features, runs, monkeypatch, capsys):
    monkeypatch.setattr(processor, "features", lambda: features)
    ours.main(json.dumps({"work": "bfloat16"}))
    monkeypatch.setattr(driver, "OURS", printing(capsys.readouterr().out.strip()))
    assert driver._by_default(["cnn", "cnn_bfloat16"]) == ["cnn", *["cnn_bfloat16"] * runs]
    assert ("no bfloat16 instructions" in capsys.readouterr().out) != runs
