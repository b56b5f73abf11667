"""Methods that take their own steps, in a user's own call of the trainer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rexjax
from rexjax import objectives

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
PARAMS = [jnp.array(RNG.normal(size=shape), float) / 2 for shape in ((2, 4), (4, 1))]
PAIRS = [(RNG.normal(size=(n, 2)) + n / 9, RNG.normal(size=n)) for n in (7, 300, 4)]
DATA = rexjax.Domains.of((x.astype(np.float32), y.astype(np.float32)) for x, y in PAIRS)


def apply(params, x):
    features = jnp.tanh(x @ params[0])
    return features @ params[1], features


def train(objective, optimizer, steps=2, data=DATA, **options):
    how = {"loss": "regression", "objective": objective, "optimizer": optimizer, "steps": steps}
    return rexjax.train(KEY, apply, PARAMS, data, **how, **options)[0]


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(lambda count: 0.1 / (1 + count)),
        optax.inject_hyperparams(optax.sgd)(lambda count: 0.1 / (1 + count)),
    ],
)
def test_fish_by_hand_with_a_schedule_that_counts_whole_steps(optimizer):
    def loss(params, x, y):
        squares = sum(jnp.sum(each**2) for each in params)
        return jnp.mean((apply(params, x)[0][:, 0] - y) ** 2) + 0.25 * squares

    expected, gradient = PARAMS, jax.jit(jax.grad(loss))
    for rate in (0.1, 0.05):
        inner = expected
        for x, y in PAIRS:
            inner = [p - rate * g for p, g in zip(inner, gradient(inner, x, y), strict=True)]
        expected = [0.7 * old + 0.3 * new for old, new in zip(expected, inner, strict=True)]
    found = train(objectives.fish("regression", 0.3), optimizer, l2=0.25, chunk_size=300).params
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-6)


def test_a_line_search_is_refused():
    with pytest.raises(rexjax.InputError, match="takes its own steps"):
        train(objectives.fish("regression"), optax.lbfgs())


def test_mldg_learns_though_asked_to_hold_out_every_domain():
    def trained(held_out):
        return train(objectives.mldg("regression", held_out=held_out), optax.sgd(0.1)).params[0]

    most, too_many = jax.vmap(trained)(jnp.array([2, 3]))
    np.testing.assert_array_equal(most, too_many)
    assert np.abs(most - PARAMS[0]).max() > 1e-3


@pytest.mark.slow
def test_mtl_keeps_the_drawn_domains_embeddings_and_predicts_from_each_domains_own():
    method = objectives.mtl("regression", 1.0, num_outputs=1, num_features=4)
    state = train(method, optax.sgd(0.5), steps=1, domains_per_step=2)
    means = np.array([apply(PARAMS, x)[1].mean(axis=0) for x, _ in PAIRS])
    drawn = np.array(state.objective_state).any(axis=1)
    assert drawn.sum() == 2
    np.testing.assert_allclose(state.objective_state, means * drawn[:, None], atol=1e-6)

    params, risks = state.params, []
    assert np.abs(params.own["kernel"]).min() > 1e-3
    for x, y in PAIRS:
        logits, features = apply(params.model, x)
        spaced = np.arange(min(len(x), 256)) * len(x) // min(len(x), 256)
        expected = logits + features[spaced].mean(axis=0) @ params.own["kernel"]
        risks.append(np.mean((expected[:, 0] - y) ** 2))
    np.testing.assert_allclose(rexjax.predict(apply, params, x), expected, atol=1e-5)
    found = rexjax.evaluate(apply, params, DATA, loss="regression", chunk_size=50)
    np.testing.assert_allclose(found["risk"], risks, rtol=1e-5)


@pytest.mark.slow
def test_arm_learns_what_only_a_domains_other_rows_can_tell():
    """The target is the row's distance from its domain's mean."""

    def domain(centre):
        x = RNG.normal(size=(200, 2)).astype(np.float32)
        return x + np.float32(centre), x[:, 0] / 2

    data, unseen = (rexjax.Domains.of(map(domain, each)) for each in ((-1, -0.3, 0.4, 1), (0.8,)))
    risks = []
    for method in (objectives.erm(), objectives.arm(KEY, "regression", data.x, width=8)):
        state = train(method, optax.adam(0.02), 300, data, batch_size=50)
        risks += [rexjax.evaluate(apply, state.params, unseen, loss="regression")["risk"][0]]
    assert risks[1] < risks[0] / 4


def test_arm_refuses_inputs_that_it_cannot_add_to():
    with pytest.raises(rexjax.InputError, match="one array of floats or pixels"):
        objectives.arm(KEY, "binary", np.zeros((3, 5), np.int32)).init(2, PARAMS, None)


@pytest.mark.parametrize("name", ["rsc", "cad", "selfreg"])
def test_true_and_false_serve_as_classes(name):
    method = {
        "rsc": lambda: objectives.rsc("binary", rexjax.last_layer(apply, PARAMS, DATA.x)),
        "cad": lambda: objectives.cad(KEY, "binary", 1.0, conditional=True),
        "selfreg": lambda: objectives.selfreg(KEY, "binary", num_features=4),
    }[name]()
    run = rexjax.trainer(apply, "binary", method, optax.sgd(0.1), batch_size=4)
    data = rexjax.Domains.of((x, y > 0) for x, y in PAIRS)
    assert jax.eval_shape(run.step, run.init(KEY, PARAMS, data), data)[1]["loss"].shape == ()
