"""When the compiled twins run, and that they run where nothing can be written."""

import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

import distmark
from distmark.errors import DistmarkError
from distmark.kernels import compiled as twins
from distmark.kernels.device import Resident
from distmark.kernels.linear import Linear
from distmark.kernels.products import Columns, CrossProducts
from distmark.kernels.sums import INVERSE, LOG_ELASTICITY, LOG_SQUARED, MARKUP, ONE, MarkupSums, Sum

HOST = np.zeros(1)


def python(code, **environment):
    """What a new process prints."""
    root = {"PYTHONPATH": str(Path(distmark.__file__).parents[1]), "DISTMARK_COMPILE": ""}
    command, environment = [sys.executable, "-c", code], os.environ | root | environment
    return subprocess.check_output(command, env=environment, text=True).strip()


def test_twins_run_once_they_would_have_paid_for_themselves(monkeypatch):
    def taken(saves, cached, calls):
        monkeypatch.setattr(twins, "_forgone", defaultdict(float))
        monkeypatch.setattr(twins, "_was_cached", lambda name: cached)
        return [bool(twins.twin("products", HOST, saves)) for _ in range(calls)]

    monkeypatch.delenv(twins.SWITCH, raising=False)
    monkeypatch.setattr(twins, "_compile_aside", lambda name: None)
    assert taken(0.4 * twins.LOAD_SECONDS, True, 3) == [False, False, True]
    assert taken(0.4 * twins.COMPILE_SECONDS, False, 3) == [False, False, True]
    monkeypatch.setattr(twins, "_numba_works", lambda: False)
    assert taken(100.0, True, 1) == [False]
    monkeypatch.setenv(twins.SWITCH, "yes")
    with pytest.raises(DistmarkError, match="auto, always or never"):
        twins.twin("products", HOST, 0.0)


def test_a_short_job_leaves_compiling_to_a_child_and_then_finds_the_cache(tmp_path):
    code = """
import sys, numpy as np
from distmark.kernels import compiled
print(compiled.twin("shares", np.zeros(1), 1.0), "numba" in sys.modules, end=" ")
compiled._compile_aside("shares").wait()
print(compiled._was_cached.__wrapped__("shares"), end=" ")
print(len(compiled.twin("shares", np.zeros(1), 0.0).log_gap.stats.cache_hits))
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path / "new")) == "None False True 1"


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
    monkeypatch.setattr(blocks, "stamp", lambda name: "any")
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


def test_products_by_firm_equal_plain_sums(compiled):
    random = np.random.default_rng(2)
    firm = np.repeat(np.arange(300), np.sort(random.integers(0, 8, 300)))
    values, weight = random.standard_normal((len(firm), 5)), random.random(len(firm))
    left, right = ([Columns(Resident(part.copy()))] for part in np.hsplit(values, [3]))
    counts = random.poisson(1, (2, 300)).astype(np.int8)
    expected = np.einsum("dn,ni,nj->dij", counts[:, firm] * weight, values[:, :3], values)
    found = CrossProducts(left, right, firm, 300, weight)(counts)
    np.testing.assert_allclose(found, expected, atol=1e-11)
