import pytest

from distmark.aggregate.cautions import cautions
from distmark.spec.job import parse_job
from tests.support.aggregate import MODEL, finished, panel

PANEL = {"firm": "firm", "year": "year", "industry": "industry", "revenue": "revenue"}


@pytest.fixture(scope="module")
def steady():
    return finished(panel(firms=300, years=2, industries=20, churn=False), draws=40)


@pytest.mark.parametrize(
    ("industry_falls_to", "economy_falls_to", "warned"),
    [(1, 1, False), (0.02, 0.4, True), (0.5, 1, False), (0.2, 0.1, False)],
    ids=["steady", "one industry", "not near zero", "other causes"],
)
def test_a_small_industry_that_sets_the_lower_limit_is_named(
    steady, industry_falls_to, economy_falls_to, warned
):
    rows = steady["aggregates"].copy()
    last_year = rows["year"] == 2001
    rows.loc[last_year & (rows["industry"] == "i3"), "lower"] *= industry_falls_to
    rows.loc[last_year & rows["industry"].isna(), "lower"] *= economy_falls_to
    job = parse_job({"panel": PANEL, "models": {"a": MODEL}})
    said = [text for text in cautions(job, steady.tables | {"aggregates": rows}) if "lower" in text]
    assert len(said) == warned
    assert all("in 1 of 2 years" in text and "i3 in 2001" in text for text in said)
