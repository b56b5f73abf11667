import errno
import gc
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rexjax
from rexjax.engine import cost, lanes, runner

# Six warm-ups and twelve runs, each measured three times.
LOOKS = 54


def noisy(key, config, data):
    return {"value": config["scale"] * jax.random.normal(key, (config["size"],)).sum() + data.sum()}


def sweep(configs=({"scale": 1.0, "size": 2},), run=noisy, data=1.0, **options):
    return rexjax.sweep(run, configs, data=np.full(2, data, np.float32), static=["size"], **options)


def test_numbers_share_a_program_and_structures_are_grouped():
    traces = []

    def counted(key, config, data):
        traces.append(config["size"])
        return noisy(key, config, data)

    configs = rexjax.grid(seed=range(16), scale=[0, *np.linspace(1, 2, 15)], size=[2, 3])
    records = sweep(configs, counted)
    assert traces == [2, 3]
    for record, config in list(zip(records, configs, strict=True))[::37]:
        expected = noisy(jax.random.key(config["seed"]), config, np.ones(2))["value"]
        assert record["metrics"]["value"] == pytest.approx(float(expected), abs=1e-5)


def test_the_budget_cuts_the_batch():
    def megabyte(lane, shared):
        return jnp.zeros(2**18)[lane]

    size = lanes.run_bytes(megabyte, np.int32(0), None)
    widths = [lanes.width_for(size, mib * 2**20) for mib in (0, 5, 10**6)]
    assert widths == [1, 4, lanes.MAX_WIDTH]


@pytest.mark.parametrize(
    "megabyte",
    [
        lambda x: jax.lax.scan(lambda row, _: (row + 1, row), jnp.full(256, x), length=1024)[1],
        lambda x: jnp.zeros(2**17).at[0].add(x),
    ],
)
def test_the_budget_counts_what_a_scan_stacks_and_a_scatter_makes(megabyte):
    size = lanes.run_bytes(lambda x, _: megabyte(x).sum(), np.float32(0), None)
    width = lanes.width_for(size, 7 * 2**20)
    assert width == 4


def test_a_large_measurement_is_taken_a_few_runs_at_a_time(monkeypatch):
    def measure(state, settings, data):
        return {"y": jnp.sort(state * jnp.arange(2.0**16))[-1]}

    def over_lanes(*arguments):
        program = compiled(*arguments)

        def call(*inputs):
            used.append(program.lower(*inputs).compile().memory_analysis().temp_size_in_bytes)
            return program(*inputs)

        return call

    used, compiled = [], lanes.over_lanes
    monkeypatch.setattr(lanes, "over_lanes", over_lanes)
    stage = rexjax.Stage(lambda previous, key, settings, data: settings["x"])
    experiment = rexjax.Experiment("large", [stage], measure)
    records = rexjax.sweep(experiment, rexjax.grid(x=[1.0, 2.0, 3.0]), memory_budget=2**22)
    assert [record["metrics"]["y"] for record in records] == [65535, 131070, 196605]
    assert 0 < max(used) <= 2**22


def test_costly_padding_is_cut_by_the_whole_sweep_and_not_by_what_is_left(tmp_path, monkeypatch):
    def loop(key, config, data):
        return {"y": jax.lax.fori_loop(0, config["n"], lambda _, y: y + 1, 0)}

    def sweep(count):
        rexjax.sweep(loop, rexjax.grid(n=range(count)), workdir=tmp_path)
        return sizes[-1]

    sizes, stack = [], lanes.stack
    monkeypatch.setattr(lanes, "stack", lambda trees, n: sizes.append(n) or stack(trees, n))
    assert [sweep(1), sweep(3), sweep(5)] == [1, 2, 4]


def test_work_follows_the_length_of_loops():
    def work(length):
        loop = jax.make_jaxpr(lambda x: jax.lax.scan(lambda y, _: (y + 1, None), x, length=length))
        return cost.work(loop(np.ones(250, np.float32)).jaxpr, 1)

    assert [lanes.narrowed(64, 3, work(length), False) for length in (10, 10**6)] == [64, 4]
    assert [lanes.narrowed(64, 3, work(length), True) for length in (10, 10**6)] == [64, 2]


def test_a_warm_up_is_computed_once_and_a_run_ignores_its_neighbours(toy):
    looks = []
    experiment = toy.experiment(lambda settings, history: looks.append(0))
    everything = toy.results(rexjax.sweep(experiment, toy.CONFIGS))
    assert len(looks) == LOOKS
    assert toy.results(rexjax.sweep(experiment, toy.CONFIGS[7:8])) == everything[7:8]
    assert toy.results(rexjax.sweep(experiment, toy.CONFIGS[::-1])) == everything[::-1]


def test_a_killed_sweep_resumes_to_the_same_results(tmp_path, together, toy, uninterrupted):
    # Killed in a warm-up, then in a second stage, with some runs finished.
    assert together([tmp_path, "kill", 2]) == together([tmp_path, "kill", 16]) == [None]
    assert len(rexjax.read_records(tmp_path)) == 3
    looks = []
    experiment = toy.experiment(lambda settings, history: looks.append(0))
    assert (
        toy.results(rexjax.sweep(experiment, toy.CONFIGS, workdir=tmp_path, memory_budget=1))
        == uninterrupted
    )
    assert len(looks) == LOOKS - 1 - 15
    assert not list((tmp_path / "checkpoints").iterdir())


def test_a_damaged_checkpoint_is_computed_again(tmp_path, toy, uninterrupted, caplog):
    def interrupt(settings, history):
        if len(history) == 2:
            raise KeyboardInterrupt

    options = {"workdir": tmp_path, "memory_budget": 1, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        rexjax.sweep(toy.experiment(interrupt), toy.CONFIGS[:1], **options)
    (state,) = tmp_path.rglob("state.npz")
    state.write_bytes(state.read_bytes()[:100])
    assert (
        toy.results(rexjax.sweep(toy.experiment(), toy.CONFIGS[:1], **options)) == uninterrupted[:1]
    )
    assert "damaged" in caplog.text


@pytest.mark.slow
def test_two_writers_share_the_work_and_lose_nothing(tmp_path, together, uninterrupted):
    first, second = together([tmp_path, "plain"], [tmp_path, "plain"])
    assert first["results"] == second["results"] == uninterrupted
    assert first["looks"] + second["looks"] == LOOKS
    assert len((tmp_path / "records.jsonl").read_text().splitlines()) == 12


def test_records_are_reused_only_for_the_same_config_data_and_code(tmp_path):
    def scaled(constant):
        return lambda key, config, data: {"value": (constant * config["scale"]).sum() + data[0]}

    def count(**options):
        sweep(workdir=tmp_path, **{"run": scaled(np.ones(500))} | options)
        return len(rexjax.read_records(tmp_path))

    assert [count(), count()] == [1, 1]
    assert count(configs=[{"scale": 1.5, "size": 2}]) == 2
    assert count(data=2.0) == 3
    assert count(run=scaled(np.r_[np.ones(250), 2, np.ones(249)])) == 4

    def nested(constant):
        inner = jax.jit(lambda key: (constant * jax.random.normal(key, (500,))).sum())
        return lambda key, config, data: {"value": inner(key) + inner(own)}

    own = jax.random.key(1)
    assert [count(run=nested(jnp.full(500, each))) for each in (1.0, 1.0, 2.0)] == [5, 5, 6]


def test_a_torn_last_line_costs_only_that_run(tmp_path):
    configs, file = rexjax.grid(seed=range(3), scale=[1.0], size=[2]), tmp_path / "records.jsonl"
    whole = sweep(configs, workdir=tmp_path)
    file.write_bytes(file.read_bytes()[:-40])
    assert len(rexjax.read_records(tmp_path)) == 2
    assert sweep(configs, workdir=tmp_path)[:2] == whole[:2]
    assert [r["metrics"] for r in rexjax.read_records(tmp_path)] == [r["metrics"] for r in whole]


def test_a_full_disk_leaves_the_records_as_they_were(tmp_path, monkeypatch):
    configs, file = rexjax.grid(seed=range(2), scale=[1.0], size=[2]), tmp_path / "records.jsonl"
    sweep(configs[:1], workdir=tmp_path)
    before = file.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(rexjax.InputError, match="No space left"):
        patch.setattr(os, "fsync", full)
        sweep(configs, workdir=tmp_path)
    assert file.read_bytes() == before
    assert len(sweep(configs, workdir=tmp_path)) == 2


def test_a_diverged_run_is_recorded_as_such(tmp_path):
    records = sweep(
        rexjax.grid(scale=[0.0, 1.0], size=[1]),
        lambda k, c, d: {"y": 1 / c["scale"]},
        workdir=tmp_path,
    )
    assert [(r["status"], r["metrics"]["y"]) for r in records] == [("diverged", None), ("ok", 1.0)]


def test_a_time_limit_returns_what_is_finished(tmp_path):
    configs = rexjax.grid(seed=range(3), scale=[1.0], size=[2])
    assert len(sweep(configs, workdir=tmp_path, memory_budget=1, time_limit=0)) == 1


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    text = json.dumps({"format": "rexjax.record", "version": 99}) + "\n"
    (tmp_path / "records.jsonl").write_text(text)
    with pytest.raises(rexjax.InputError, match="version 99"):
        sweep(workdir=tmp_path)
    assert (tmp_path / "records.jsonl").read_text() == text


@pytest.mark.slow
def test_even_the_shortest_time_limit_makes_progress(tmp_path, toy, uninterrupted):
    experiment, options = (
        toy.experiment(),
        {"workdir": tmp_path, "memory_budget": 1, "time_limit": 0},
    )
    attempts = [rexjax.sweep(experiment, toy.CONFIGS[:1], **options) for _ in range(30)]
    assert attempts[0] == []
    assert toy.results(attempts[-1]) == uninterrupted[:1]


def test_a_search_over_shapes_lets_go_of_old_programs(monkeypatch):
    monkeypatch.setattr(runner, "_KEPT_PROGRAMS", 2)
    stage = rexjax.Stage(lambda previous, key, settings, data: jax.numpy.ones(settings["width"]))
    experiment = rexjax.Experiment(
        "widths", [stage], lambda state, *_: {"y": state.sum()}, ["width"], fingerprint="none"
    )
    client = jax.devices()[0].client
    live = []
    for widths in (range(1, 4), range(4, 12)):
        records = rexjax.sweep(experiment, rexjax.grid(width=widths), memory_budget=1)
        assert [record["metrics"]["y"] for record in records] == [*widths]
        gc.collect()
        live.append(len(client.live_executables()))
    assert live[1] <= live[0]
