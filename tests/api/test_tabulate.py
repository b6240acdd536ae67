import pytest

import distmark
from distmark.errors import JobError
from distmark.simulate import simulate

maketables = pytest.importorskip("maketables")


@pytest.fixture(scope="module")
def results():
    economy = simulate("trends", firms=150, years=5, industries=2)
    return distmark.estimate(economy.frame, economy.job, draws=20, engine="inline")


def test_cells_stand_side_by_side_and_share_their_rows(results):
    columns = [results.column(industry=name) for name in ("S01", "S02")]
    table = maketables.ETable(columns, coef_fmt="b:.3f (se:.3f)").df.droplevel(0)
    rows = results.table("estimates", term="elasticity[materials]")
    assert table.loc["materials"].tolist() == [
        f"{row.estimate:.3f} ({row.se:.3f})" for row in rows.itertuples()
    ]
    assert table.loc["Observations"].tolist() == ["750", "750"]


def test_a_whole_run_is_one_column_whose_rows_name_their_industry(results):
    table = maketables.ETable([results]).df.droplevel(0)
    assert {"materials, S01", "capital, S02"} <= set(table.index)


def test_an_unknown_cell_is_named(results):
    with pytest.raises(JobError, match="No cell has the industry 'S1'"):
        results.column(industry="S1")
