"""The appendix's covariate-shift toy: only REx finds the minimax solution from any two domains.

A model plays `p` in a domain `q`, at risk (1 - p)(1 - q)u + pqv. That is the paper's printed
formula; its prose swaps the meaning of `p`. At p = u / (u + v) the risk is the same for every q.
"""

import jax
import jax.numpy as jnp

import rexjax

U, V = 2.0, 4.0
OBJECTIVES = {
    "ERM": rexjax.erm,
    "RI": rexjax.risk_interpolation,
    "MM-REx": lambda risks: rexjax.mm_rex(risks, lambda_min=-20.0),
    "V-REx": lambda risks: rexjax.v_rex(risks, beta=1e5),
}


def risk(p, q):
    return (1 - p) * (1 - q) * U + p * q * V


def solve(objective, domains):
    """The best `p` on a fine grid."""
    grid = jnp.linspace(0, 1, 3001)
    return float(grid[jnp.argmin(jax.vmap(lambda p: objective(risk(p, jnp.array(domains))))(grid))])


if __name__ == "__main__":
    print(f"the saddle point is p = {U / (U + V):.3f}")
    for domains in ((0.1, 0.2), (0.2, 0.6), (0.6, 0.8)):
        found = (f"{name} {solve(f, domains):.3f}" for name, f in OBJECTIVES.items())
        print(f"q = {domains}:", ", ".join(found))
