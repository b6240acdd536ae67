from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from distmark.errors import JobError
from distmark.pipeline.pieces import cut
from distmark.pipeline.plan import PlannedCell, forecast, outline, plan_cells, together, windows
from distmark.pipeline.settings import Settings
from distmark.results.batch import CellKey
from distmark.spec.job import parse_job


def job(width=None, **bootstrap):
    return parse_job(
        {
            "panel": {"firm": "f", "year": "t"},
            "models": {"m": {"method": "acf", "output": "y", "flexible": "m", "fixed": "k"}},
            "windows": width and {"width": width},
            "bootstrap": bootstrap,
        }
    )


def shards(**usable):
    industries = [
        SimpleNamespace(name=name, usable={"m": rows}, revenue={1990: 1.0, 2010: 1.0})
        for name, rows in usable.items()
    ]
    return SimpleNamespace(industries=industries)


def cell(name, setup, draw):
    return PlannedCell(CellKey("m", name, 1, 5, (3,)), None, 100, setup, draw, 1)


def plan_pieces(job, cells, saved, workers):
    wanted = set(range(job.bootstrap.draws + 1))
    outlines = [outline(job, [each], wanted - saved.get(each.key, set())) for each in cells]
    works = [SimpleNamespace(outline=o, cell=c) for o, c in zip(outlines, cells, strict=True)]
    return cut(works, workers)


def served(first, last, width):
    return [(start, end, list(years)) for start, end, years in windows(first, last, width)]


def test_a_year_takes_the_window_centred_on_it_or_the_nearest():
    assert served(1, 7, 5) == [(1, 5, [1, 2, 3]), (2, 6, [4]), (3, 7, [5, 6, 7])]
    assert served(1, 6, 4) == [(1, 4, [1, 2]), (2, 5, [3]), (3, 6, [4, 5, 6])]
    assert served(1, 3, 5) == served(1, 3, 3) == served(1, 3, None) == [(1, 3, [1, 2, 3])]


@given(st.integers(1, 30), st.integers(2, 12))
def test_every_year_is_served_once_from_within_its_window(last, width):
    found = served(1, last, width)
    assert [year for *_, years in found for year in years] == list(range(1, last + 1))
    assert all(start <= years[0] and years[-1] <= end for start, end, years in found)


def test_windows_roll_over_each_industrys_own_years_and_skip_gaps():
    cells = plan_cells(job(2), shards(a={2000: 5, 2001: 6, 2005: 7}, empty={}))
    assert [(c.key.industry, c.key.window, c.rows) for c in cells] == [
        ("a", "2000-2001", 11),
        ("a", "2001-2002", 6),
        ("a", "2004-2005", 7),
        ("empty", "1990-2010", 0),
    ]


@given(
    saved=st.sets(st.integers(0, 60)),
    size=st.none() | st.integers(1, 70),
    workers=st.integers(1, 64),
)
def test_pieces_hold_each_missing_draw_once(saved, size, workers):
    one = cell("a", 0.1, 0.3)
    pieces = plan_pieces(job(draws=50, draws_per_task=size), [one], {one.key: saved}, workers)
    found = [draw for piece in pieces for draw in [0] * piece.settles + list(piece.draws)]
    assert found == sorted(set(range(51)) - saved)
    assert all(piece.size >= 1 and len(piece.draws) <= (size or 50) for piece in pieces)


def test_many_unequal_cells_go_largest_first_and_mostly_whole():
    cells = [cell(str(rank), 3 / rank, 0.02 / rank) for rank in range(1600, 0, -1)]
    pieces = plan_pieces(job(draws=250), cells, {}, 2)
    order = [int(piece.work.cell.key.industry) for piece in pieces]
    assert order == sorted(order)
    assert len(pieces) < 1610


@pytest.mark.parametrize("setup", [0.1, 30.0])
def test_one_huge_cell_is_shared_among_the_workers(setup):
    pieces = plan_pieces(job(draws=250), [cell("a", setup, 0.04)], {}, 2)
    assert len(pieces) % 2 == 0
    assert max(len(piece.draws) for piece in pieces) <= 126


def test_the_forecast_grows_with_draws_and_shrinks_with_workers():
    data = shards(a=dict.fromkeys(range(2000, 2010), 50_000))
    few, many = forecast(job(5, draws=10), data), forecast(job(5, draws=1000), data)
    spread = forecast(job(5, draws=1000), data, workers=4)
    assert len(few.cells) == 6
    assert few.core_seconds < many.core_seconds == spread.core_seconds
    assert spread.wall_seconds == pytest.approx(many.wall_seconds / 4)
    assert spread.peak_bytes == 4 * many.peak_bytes


def test_auto_takes_ray_only_where_it_repays_its_start():
    assert Settings(workers=2).repays_ray(100)
    assert not Settings(workers=2).repays_ray(5)
    assert not Settings(workers=1).repays_ray(1000)
    assert not Settings("inline", workers=8).repays_ray(1000)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"engine": "Ray"}, "Did you mean 'ray'"),
        ({"device": "cuda"}, "auto, cpu, gpu"),
        ({"engine": "inline", "address": "auto"}, "uses no cluster"),
        ({"workers": 0}, "1 or more"),
    ],
)
def test_wrong_settings_are_explained(given, message):
    with pytest.raises(JobError, match=message):
        Settings(**given)


def test_centred_windows_are_cut_short_at_the_ends():
    found = [(start, end, list(years)) for start, end, years in windows(1, 4, 3, centred=True)]
    assert found == [(1, 2, [1]), (1, 3, [2]), (2, 4, [3]), (3, 4, [4])]


@pytest.mark.parametrize(
    ("rows", "runs"),
    [(1000, {(2000, 2019)}), (150_000, {(2000, 2011), (2008, 2019)}), (400_000, {None})],
)
def test_windows_share_their_years_in_runs_that_fit_in_memory(rows, runs):
    cells = plan_cells(job(5), shards(a=dict.fromkeys(range(2000, 2020), rows)))
    assert {cell.run for cell in cells} == runs
    works = list(together((cell, {0, 1} - {cell.key.first - 2000}) for cell in cells))
    assert len(works) == (16 if None in runs else len(runs) + 2)
