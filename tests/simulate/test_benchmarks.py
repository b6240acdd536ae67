"""The Monte Carlo commands still run, and their shortcut gives what a whole run gives."""

import numpy as np
import pandas as pd
import pytest

import distmark
from benchmarks import coverage
from benchmarks.replicate import PAPERS
from benchmarks.replications import flynn_gandhi_traina
from benchmarks.replications.fitting import fit
from benchmarks.replications.seeds import average, sampler, spread
from distmark.simulate import configure


def test_the_shortcut_equals_a_whole_run():
    design = configure("baseline", firms=100, industries=1, curvature=0.05, entry_exit=True)
    frame = design.frame(0)
    fitted = fit(frame, design.job()["models"]["acf"])
    results = distmark.estimate(frame, design.job(), engine="inline")
    rows = frame[["firm", "year"]].merge(results.markups)
    np.testing.assert_allclose(fitted.elasticity, rows["elasticity"], rtol=1e-6)
    np.testing.assert_allclose(fitted.shock, rows["shock"], atol=1e-8)


def test_a_seed_without_a_figure_is_counted():
    values = pd.Series([1.0, np.nan, 3.0])
    assert average(values, 1) == "2.0 (1.0), 1 missing"
    assert spread(values, 1) == "2.0 [1.2, 2.8], 1 missing"


@pytest.mark.parametrize("paper", PAPERS.values(), ids=PAPERS)
def test_a_replication_fills_its_tables(paper, monkeypatch):
    def small(name, **options):
        sizes = {"firms": 160, "industries": 1} | ({"years": 20} if name == "oligopoly" else {})
        return configure(name, **options | sizes)

    monkeypatch.setattr(paper, "configure", small)
    with sampler("inline", None) as sample:
        samples = sample(paper.measure, 1)
    for table in paper.report(samples):
        assert len({line.count("|") for line in table.splitlines()[2:]}) == 1
    if paper is flynn_gandhi_traina:
        assert abs(samples["fgt", "0.0", "0.0", "elasticity"].item()) < 15


def test_coverage_counts_hits_and_misses(monkeypatch):
    monkeypatch.setattr(coverage, "POPULATION", 5000)
    monkeypatch.setattr(coverage, "DRAWS", 50)
    study = coverage.STUDIES[0]
    elasticities, markups = coverage.population(study)
    assert elasticities["S01"] == pytest.approx(0.55)
    figures = coverage.measure(study, elasticities * [1, 2], 2 * markups, seed=0)
    assert figures["elasticity", "covered"] == 50
    assert figures["`harmonic` markup, economy", "covered"] == 0
    assert figures["`harmonic` markup, economy", "bias"] == pytest.approx(-50, abs=3)
