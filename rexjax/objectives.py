"""Objectives: `(init, evaluate)` pairs that turn what a model produced into one loss.

`init(num_domains)` returns the objective's state. `evaluate(state, step, outputs)` returns
`(loss, (state, metrics))`, ready for `jax.value_and_grad(..., has_aux=True)`. Every numeric
argument of a factory may be traced, and every weight may be a schedule of the step.

Methods that take their own optimiser steps are `Procedure`s instead, which only `rexjax.trainer`
and `rexjax.train` run: `adrmx`, `arm`, `dfr`, `erm_plus_plus`, `fish`, `jtt`, `mldg`, `mtl`,
`sagnet`, `selfreg`, `transfer` and `urm`.

A factory has its method's name, as `study` and `--methods` take it, but for these: "vrex" is
`v_rex`, "ri" is `risk_interpolation`, and "sd" is `spectral_decoupling`. The methods "cdann",
"cond_cad", "irm_unbiased", "causirl_coral" and "causirl_mmd" are arguments of `dann`, `cad`, `irm`
and `causirl`.

In the formulas, `R` holds the risks of the `m` domains. A `loss` is "binary", "multiclass",
"regression" or a per-example `loss(logits, labels)`, and must be the one that the trainer is given.
"""

from rexjax.core.protocol import penalized
from rexjax.methods.adrmx import adrmx
from rexjax.methods.adversarial import dann
from rexjax.methods.alignment import coral, mmd
from rexjax.methods.arm import arm
from rexjax.methods.bottleneck import ib_erm, ib_irm
from rexjax.methods.cad import cad
from rexjax.methods.causirl import causirl
from rexjax.methods.eqrm import eqrm
from rexjax.methods.erm_plus_plus import erm_plus_plus
from rexjax.methods.fishr import fishr
from rexjax.methods.gradient_matching import and_mask, iga, sand_mask
from rexjax.methods.group_dro import group_dro
from rexjax.methods.groups import dfr, jtt
from rexjax.methods.irm import irm
from rexjax.methods.jigsaw import jigsaw
from rexjax.methods.meta import fish, mldg
from rexjax.methods.mixup import mixup
from rexjax.methods.mtl import mtl
from rexjax.methods.rdm import rdm
from rexjax.methods.regret import regret
from rexjax.methods.rex import erm, mm_rex, risk_interpolation, v_rex
from rexjax.methods.rsc import rsc
from rexjax.methods.sagnet import sagnet
from rexjax.methods.selfreg import selfreg
from rexjax.methods.spectral import spectral_decoupling
from rexjax.methods.transfer import transfer
from rexjax.methods.trm import trm
from rexjax.methods.urm import urm

__all__ = [
    "adrmx",
    "and_mask",
    "arm",
    "cad",
    "causirl",
    "coral",
    "dann",
    "dfr",
    "eqrm",
    "erm",
    "erm_plus_plus",
    "fish",
    "fishr",
    "group_dro",
    "ib_erm",
    "ib_irm",
    "iga",
    "irm",
    "jigsaw",
    "jtt",
    "mixup",
    "mldg",
    "mm_rex",
    "mmd",
    "mtl",
    "penalized",
    "rdm",
    "regret",
    "risk_interpolation",
    "rsc",
    "sagnet",
    "sand_mask",
    "selfreg",
    "spectral_decoupling",
    "transfer",
    "trm",
    "urm",
    "v_rex",
]
