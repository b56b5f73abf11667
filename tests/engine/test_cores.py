import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rexjax
from rexjax.engine import cores


def walk(key, config, data):
    def step(index, x):
        return jnp.tanh(x * config["scale"] + jax.random.normal(jax.random.fold_in(key, index)))

    return {"end": jax.lax.fori_loop(0, config["steps"], step, jnp.ones(()) / 3)}


def ends(function=walk, **options):
    configs = rexjax.grid(seed=range(5), scale=[3.0], steps=[50])
    return [record["metrics"]["end"] for record in rexjax.sweep(function, configs, **options)]


@pytest.fixture
def threads(monkeypatch):
    """How many threads each call that had some was given."""
    seen, pool = [], cores.ThreadPoolExecutor
    monkeypatch.setattr(cores, "ThreadPoolExecutor", lambda n: seen.append(n) or pool(n))
    monkeypatch.setattr(cores, "count", lambda: 4)
    return seen


def test_batches_run_side_by_side_and_give_what_one_core_gives(threads, monkeypatch):
    together = ends()
    assert set(threads) == {2}
    threads.clear()
    monkeypatch.setattr(cores, "count", lambda: 1)
    assert ends() == together
    assert len(set(together)) == 5
    assert not threads


def test_a_budget_holds_for_all_the_batches_together(threads):
    assert len(ends(memory_budget=1)) == 5
    assert not threads


def test_settings_of_the_calling_thread_reach_the_others(threads, monkeypatch):
    with jax.enable_x64():
        together = ends()
        monkeypatch.setattr(cores, "count", lambda: 1)
        assert threads
        assert together == ends()
    assert any(value != float(str(np.float32(value))) for value in together)


def test_a_run_that_calls_python_is_never_in_it_twice():
    inside = threading.Lock()

    def once(x):
        assert inside.acquire(blocking=False)
        threading.Event().wait(0.05)
        inside.release()
        return x + 1

    function = cores.SideBySide(jax.jit(lambda x, _: jax.pure_callback(once, x, x)))
    assert [*map(float, function([np.float32(n) for n in range(3)], None))] == [1, 2, 3]
