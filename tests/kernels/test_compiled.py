"""When the compiled twins run, and that they run where nothing can be written."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import distmark
from distmark.errors import DistmarkError
from distmark.kernels import compiled as twins
from distmark.kernels.linear import Linear
from distmark.kernels.sums import INVERSE, LOG_ELASTICITY, LOG_SQUARED, MARKUP, ONE, MarkupSums, Sum

HOST = np.zeros(1)


def python(code, **environment):
    """What a new process prints."""
    root = {"PYTHONPATH": str(Path(distmark.__file__).parents[1]), "DISTMARK_COMPILE": ""}
    command, environment = [sys.executable, "-c", code], os.environ | root | environment
    return subprocess.check_output(command, env=environment, text=True).strip()


def test_twins_run_once_they_would_have_paid_for_themselves(monkeypatch):
    monkeypatch.delenv(twins.SWITCH, raising=False)
    monkeypatch.setattr(twins, "_forgone", 0.0)
    monkeypatch.setattr(twins, "_price", lambda: 1.0)
    assert [bool(twins.twin("sums", HOST, 0.4)) for _ in range(3)] == [False, False, True]
    monkeypatch.setattr(twins, "_numba_works", lambda: False)
    assert twins.twin("sums", HOST, 10.0) is None
    monkeypatch.setenv(twins.SWITCH, "yes")
    with pytest.raises(DistmarkError, match="auto, always or never"):
        twins.twin("sums", HOST, 0.0)


def test_a_small_job_never_loads_numba():
    code = """
import sys, distmark
from distmark.simulate import simulate
economy = simulate("trends", firms=500, years=8)
(model,) = economy.job["models"].values()
results = distmark.estimate(economy.frame, **economy.job["panel"], **model, draws=250)
print(results.aggregates["se"].notna().any(), "numba" in sys.modules)
"""
    assert python(code).endswith("True False")


def test_a_kernel_compiles_where_numba_has_nowhere_to_write(monkeypatch):
    from numba.core import caching

    from distmark.kernels.compiled import blocks

    def refuse(self):
        raise PermissionError("read-only file system")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    exp_and_inverse, log = blocks.exp_and_inverse, blocks.log

    @blocks.kernel(blocks.VECTOR, blocks.writes(2))
    def functions(x, out):
        for row in range(len(x)):
            out[0, row], out[1, row] = exp_and_inverse(x[row])
            out[2, row] = log(out[0, row])

    assert functions.stats.cache_path is None
    x = np.r_[np.linspace(-700, 700, 2001), np.linspace(-1, 1, 2001), np.nan, np.inf, -800]
    x.flags.writeable, out = False, np.empty((3, len(x)))
    functions(x, out)
    finite = x[:-3]
    np.testing.assert_allclose(out[:2, :-3], np.exp([finite, -finite]), rtol=1e-13)
    np.testing.assert_allclose(out[2, :-3], np.log(out[0, :-3]), rtol=1e-15, atol=1e-16)
    assert np.isnan(out[:2, -3:]).all()


@pytest.mark.parametrize("bounds", [None, (0.5, 2.0)])
def test_sums_over_many_tiles_and_rare_classes(compiled, bounds):
    random, rows, draws = np.random.default_rng(0), 2500, 130
    values, ratio = random.lognormal(0, 3, (2, rows)), random.lognormal(0, 2, rows)
    levels, eligible = random.geometric(0.4, (1, rows)) - 1, random.random(rows) > 0.1
    counts, firm = random.poisson(1, (draws, 900)).astype(np.int8), random.integers(900, size=rows)
    elasticity, shock = random.normal(0.5, 0.3, (2, draws, rows))
    shock[7, np.flatnonzero(eligible)[0]] = np.nan
    wanted = [Sum(m, 1, 0, level) for m in (ONE, MARKUP, INVERSE) for level in range(30)]
    wanted.append(Sum(LOG_ELASTICITY, 0))
    sums = MarkupSums(wanted, values, levels, eligible, ratio, np.zeros(rows), bounds, draws)
    found = sums(counts, firm, lambda part: elasticity[:, part], lambda part: shock[:, part])

    weights = counts[:, firm] * eligible * (elasticity > 0)
    markup = np.clip(np.abs(elasticity) * ratio / np.exp(shock), *(bounds or (0, np.inf)))
    columns = (values[1] * np.equal.outer(range(30), levels[0])).T
    expected = [weights * markup**power @ columns for power in (0, 1, -1)]
    expected = np.column_stack([*expected, weights * np.log(np.abs(elasticity)) @ values[0]])
    assert np.isfinite(found).all(axis=1).tolist() == [draw != 7 for draw in range(draws)]
    np.testing.assert_allclose(np.delete(found, 7, 0), np.delete(expected, 7, 0), rtol=1e-10)


def test_a_shock_given_as_factors_equals_their_product(compiled):
    random, rows, draws = np.random.default_rng(1), 3000, 129
    values, basis = random.lognormal(0, 1, (2, rows)), random.standard_normal((7, rows))
    coefficients = 0.1 + random.normal(0, 1, (draws, 7)) * np.geomspace(1e-4, 1, draws)[:, None]
    counts, elasticity = random.poisson(1, (draws, rows)), random.uniform(0.5, 1, (draws, 1))
    wanted = [Sum(MARKUP, 1), Sum(INVERSE, 1), Sum(LOG_SQUARED, 1)]
    eligible, point = np.ones(rows, dtype=bool), 0.1 * basis.sum(axis=0)
    sums = MarkupSums(wanted, values, eligible[None], eligible, values[0], point, None, draws)
    found = sums(
        counts, np.arange(rows), lambda _: elasticity, lambda at: Linear(coefficients, basis[:, at])
    )
    markup = elasticity * values[0] / np.exp(coefficients @ basis)
    expected = [
        counts * measure @ values[1] for measure in (markup, 1 / markup, np.log(markup) ** 2)
    ]
    np.testing.assert_allclose(found.T, expected, rtol=1e-11)
