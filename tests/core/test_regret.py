import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from rexjax.core.regret import domain_regrets


def log_loss(logits, labels):
    logits = np.hstack([0 * logits, logits]) if logits.shape[1] == 1 else logits
    return -special.log_softmax(logits, axis=1)[np.arange(len(labels)), labels].mean()


def refitted(logits, labels, inputs):
    """The lowest log loss that a linear layer on `inputs` reaches when added to the logits."""
    shape = inputs.shape[1], logits.shape[1]
    return optimize.minimize(
        lambda w: log_loss(logits + inputs @ w.reshape(shape), labels), np.zeros(np.prod(shape))
    ).fun


def classes(outputs, inputs, rows, error, seed=0):
    """Two domains: the model is right in the first, and off by `error` and a bias in the second."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, rows, inputs))
    logits = x @ rng.normal(size=(inputs, outputs)) / inputs**0.5
    truth = logits.copy()
    truth[1, :, 0] += error * x[1, :, 0] + 1.5
    truth = np.concatenate([0 * truth, truth], -1) if outputs == 1 else truth
    return logits, np.argmax(truth + rng.gumbel(size=truth.shape), axis=-1), x


@pytest.mark.parametrize("intercepts", [True, False])
def test_regression_is_least_squares_exactly(intercepts):
    rng = np.random.default_rng(0)
    x, (outputs, y) = rng.normal(size=(2, 30, 3)) * [1e-3, 1, 1e3], rng.normal(size=(2, 2, 30))
    y, weights = y + 5, rng.uniform(size=(2, 30))
    found = domain_regrets(
        "regression",
        outputs,
        y,
        features=x,
        mask=weights,
        intercepts=intercepts,
        unbiased=False,
        ridge=0,
    )
    for value, inputs, error, w in zip(found.values, x, y - outputs, weights, strict=True):
        design = np.c_[inputs, np.ones(30)] * w[:, None] ** 0.5
        least = np.linalg.lstsq(design, error * w**0.5)[1][0] / w.sum()
        error = error - intercepts * np.average(error, weights=w)
        assert value == pytest.approx(np.average(error**2, weights=w) - least, rel=1e-3)


@pytest.mark.parametrize(("loss", "outputs"), [("binary", 1), ("multiclass", 3)])
def test_classes_are_near_a_full_refit_and_class_shares_do_not_count(loss, outputs):
    logits, labels, x = classes(outputs, 2, 2000, error=0.4)
    found = domain_regrets(loss, logits, labels, features=x, unbiased=False).values
    for value, z, y, inputs in zip(found, logits, labels, x, strict=True):
        ones = np.ones((len(y), 1))
        exact = refitted(z, y, ones) - refitted(z, y, np.c_[inputs, ones])
        assert value == pytest.approx(exact, rel=0.1)
    far = domain_regrets(
        loss, logits + 12 * np.eye(outputs)[0], labels, features=x, unbiased=False
    ).values
    np.testing.assert_allclose(far, found, rtol=0.01)


@pytest.mark.slow
def test_a_wide_layer_is_factored_and_still_tells_the_domains_apart():
    logits, labels, x = classes(4, 70, 6000, error=0.8)
    right, wrong = domain_regrets("multiclass", logits, labels, features=x).values
    ones = np.ones((6000, 1))
    z, y = logits[1], labels[1]
    assert wrong == pytest.approx(
        refitted(z, y, ones) - refitted(z, y, np.c_[x[1, :, :1], ones]), rel=0.25
    )
    assert abs(right) < wrong / 10


def test_the_correction_removes_sampling_whatever_the_noise():
    rng = np.random.default_rng(0)
    x, scales = rng.normal(size=(400, 2, 100, 5)), np.array([1, 10])
    y = x[..., 0] + scales[:, None] * rng.normal(size=(400, 2, 100))
    both = jax.vmap(
        lambda x, y: [
            domain_regrets("regression", x[..., 0], y, features=x, unbiased=c).values
            for c in (False, True)
        ]
    )
    raw, corrected = (each.mean(axis=0) / scales**2 for each in jax.jit(both)(x, y))
    np.testing.assert_allclose(raw, 5 / 100, rtol=0.1)
    np.testing.assert_allclose(corrected, 0, atol=0.005)


def test_the_gradient_matches_differences_and_ignores_padding_and_dead_features():
    logits, labels, x = classes(1, 2, 40, error=1.0)
    x, mask = np.concatenate([x, 7 + 0 * x], -1), np.arange(40) < np.array([[0], [30]])
    logits, x = (np.where(mask[..., None], a, np.nan) for a in (logits, x))

    @jax.jit
    @jax.value_and_grad
    def total(t):
        return domain_regrets(
            "binary", t * logits_, labels, features=x_ + t * x_**2, mask=mask
        ).sum()

    logits_, x_ = np.nan_to_num(logits), np.nan_to_num(x)
    np.testing.assert_allclose(total(1.0)[1], (total(1.01)[0] - total(0.99)[0]) / 0.02, rtol=0.01)
    padded = domain_regrets("binary", logits, labels, features=x, mask=mask)
    alone = domain_regrets("binary", logits[1:, :30], labels[1:, :30], features=x[1:, :30, :2])
    assert padded.present.tolist() == [False, True]
    np.testing.assert_allclose(padded.values, [0, alone.values[0]], rtol=1e-3)


@pytest.mark.slow
def test_a_flat_batch_over_devices_gives_the_same():
    logits, labels, x = classes(3, 2, 20, error=1.0)
    flat = [a.swapaxes(0, 1).reshape(2, 20, *a.shape[2:]) for a in (logits, labels, x)]

    def shard(z, y, x):
        ids = 2 * (jnp.arange(20) % 2)
        return domain_regrets("multiclass", z, y, ids, 3, features=x, axis_name="i").values

    found = jax.jit(jax.vmap(shard, axis_name="i"))(*flat)
    first, second = domain_regrets("multiclass", logits, labels, features=x).values
    np.testing.assert_allclose(found, [[first, 0, second]] * 2, atol=2e-4)


def test_every_product_asks_for_full_precision():
    logits, labels, x = classes(3, 2, 8, error=0)
    gradient = jax.jit(
        jax.grad(lambda x: domain_regrets("multiclass", logits, labels, features=x).sum())
    )
    products = [line for line in gradient.lower(x).as_text().splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_shapes_are_checked():
    with pytest.raises(ValueError, match="features"):
        domain_regrets("binary", jnp.ones((2, 4)), jnp.ones((2, 4)), features=jnp.ones((8, 3)))


def test_corrected_is_another_spelling_of_unbiased():
    z, y = jnp.array([[-1.0, 1.0, -1.0, 1.0]]), jnp.array([[-2.0, 4.0, -4.0, 2.0]])
    plain = domain_regrets("regression", z, y, corrected=False).values
    np.testing.assert_allclose(plain, [4.0], rtol=1e-2)
    assert domain_regrets("regression", z, y, unbiased=False).values == plain
    assert domain_regrets("regression", z, y).values < plain
