import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_optax_loop():
    accuracy = example("optax_loop")["accuracy"]
    assert accuracy["ERM"] < 0.15
    assert accuracy["V-REx"] > 0.73


def test_flax_trainer():
    assert np.min(example("flax_trainer")["accuracy"]) > 0.73


def test_theorem_1():
    errors = example("theorem1")["errors"]
    for seed in range(5):
        erm, rex = errors(seed)
        assert rex < 0.02
        assert erm > 0.2


def test_covariate_shift_toy():
    toy = example("covariate_shift_toy")
    expected = {(0.1, 0.2): (1, 1), (0.2, 0.6): (0, 1 / 3), (0.6, 0.8): (0, 0)}
    for domains, (erm, ri) in expected.items():
        found = [toy["solve"](objective, domains) for objective in toy["OBJECTIVES"].values()]
        np.testing.assert_allclose(found, [erm, ri, 1 / 3, 1 / 3], atol=2e-3)


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if snippets(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in snippets(page):
        exec(snippet, names)
    assert "rexjax" in names


def test_importing_is_light():
    code = (
        "import sys, rexjax\n"
        "from jax._src import xla_bridge\n"
        "heavy = {'flax', 'matplotlib', 'tensorflow_datasets', 'orbax', 'pyarrow', 'pandas'}\n"
        "print(sorted(heavy & sys.modules.keys()), xla_bridge.backends_are_initialized())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[] False\n"
