import array_api_strict as strict
import numpy as np
import pandas as pd
import pytest

from distmark.aggregate.draws.sums import Link, YearSums, cell_groups, group_sum_name, link_columns
from distmark.spec.job import parse_job
from tests.support.aggregate import MODEL, summed

ROWS, DRAWS = 40, 6


def job(**sections):
    panel = {"firm": "f", "year": "t", "revenue": "r"}
    return parse_job({"panel": panel, "models": {"a": MODEL}} | sections)


def year_rows(rng):
    rows = pd.DataFrame(
        {name: rng.uniform(1, 2, ROWS) for name in ("revenue", "spending", "weight")}
        | {"shock": rng.normal(0, 0.1, ROWS), "size": rng.choice([1.0, 2.5, np.nan], ROWS)}
    )
    for side in ("before", "after"):
        rows[f"_{side}"] = rng.choice([Link.SURVIVOR, Link.TURNOVER, Link.SWITCHER], ROWS)
        rows[f"_sales_{side}"] = rng.uniform(1, 2, ROWS) * (rows[f"_{side}"] == Link.SURVIVOR)
    rows.loc[3, ["revenue", "shock"]] = np.nan
    return rows.assign(markup=rows["revenue"] / rows["spending"])


def drawn(rng, width, shocked):
    elasticity = rng.uniform(0.5, 1.5, (DRAWS, width))
    elasticity[1, 0] = -0.2
    shock = rng.normal(0, 0.1, (DRAWS, ROWS))
    shock[:, 3] = np.nan
    return rng.poisson(1, (DRAWS, ROWS)).astype(float), elasticity, shock if shocked else None


@pytest.mark.parametrize("compiled", ["never", "always"])
@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize("shocked", [False, True])
@pytest.mark.parametrize("width", [1, ROWS])
def test_sums_follow_their_definition(width, shocked, clipped, compiled, monkeypatch):
    monkeypatch.setenv("DISTMARK_COMPILE", compiled)
    rng = np.random.default_rng(0)
    rows = year_rows(rng)
    counts, elasticity, shock = drawn(rng, width, shocked)
    settings = job(
        aggregates={"by": "size"}, prepare={"winsorize": {"markup": (0.1, 0.8)}} if clipped else {}
    )
    if shocked:  # Half the draws are close to the point estimate, as in a large cell.
        shock[::2] = rows["shock"].to_numpy() + rng.uniform(-0.05, 0.05, shock[::2].shape)
    sums = YearSums(rows, settings, cell_groups(rows, settings))
    found = dict(zip(sums.names, summed(sums, counts, elasticity, shock).T, strict=True))

    markup = elasticity * rows["markup"].to_numpy() * np.exp(-shock if shocked else 0)
    markup = np.where(markup > 0, markup, np.nan)
    if clipped:
        markup = np.clip(markup, *rows["markup"].quantile([0.1, 0.8]))
    sales, cost = rows["weight"] * rows["revenue"], rows["weight"] * rows["spending"]
    expected = {
        "one*firms": (markup**0 * np.isfinite(markup), 1),
        "markup*cost": (markup, cost),
        "inverse*sales": (1 / markup, sales),
        "markup*turnover_before": (markup, sales * (rows["_before"] == Link.TURNOVER)),
        "markup*gap_after": (markup, 0),
        "inverse*neighbour_after": (1 / markup, rows["_sales_after"]),
        "markup*survivor_weight_after": (markup, rows["weight"] * (rows["_after"] == 0)),
        "log*weight": (np.log(markup), rows["weight"]),
        "log_squared*sales": (np.log(markup) ** 2, sales),
        "log_elasticity*sales": (np.log(np.abs(elasticity)) + 0 * markup, sales),
        group_sum_name("size", "1", "inverse*sales"): (1 / markup, sales * (rows["size"] == 1)),
        group_sum_name("size", "(missing)", "markup*cost"): (markup, cost * rows["size"].isna()),
    }
    for name, (measure, coefficient) in expected.items():
        plain = np.nansum(counts * measure * np.asarray(coefficient), axis=1)
        np.testing.assert_allclose(found[name], plain, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("prepare", [{}, {"winsorize": {"markup": (0.1, 0.9)}}])
@pytest.mark.parametrize("width", [1, ROWS])
def test_tiles_on_another_device_add_up_to_the_host_result(width, prepare, monkeypatch):
    rng = np.random.default_rng(1)
    rows, settings = year_rows(rng), job(aggregates={"by": "size"}, prepare=prepare)
    arrays = drawn(rng, width, True)
    sums = YearSums(rows, settings, cell_groups(rows, settings))
    device, expected = strict.Device("device1"), summed(sums, *arrays)
    monkeypatch.setattr("distmark.kernels.device.HOST_TILE", 15 * len(arrays[0]))
    total = summed(sums, *(strict.asarray(a, device=device) for a in arrays))
    assert total.device == device
    np.testing.assert_allclose(np.from_dlpack(total), expected, atol=1e-11)


def test_links_follow_the_calendar_and_the_data():
    columns = [
        "_year",
        "_key",
        "_revenue",
        "_first_year",
        "_last_year",
        "_switch_in",
        "_switch_out",
    ]
    frame = pd.DataFrame(
        [
            (1, 1, 10.0, 1, 3, False, False),  # stays throughout
            (1, 2, 20.0, 1, 3, False, False),  # is absent in year 2
            (1, 3, 30.0, 0, 2, True, False),  # came from another industry
            (2, 1, 11.0, 1, 3, False, False),
            (2, 3, np.nan, 0, 2, False, False),  # has no revenue
            (3, 1, 12.0, 1, 3, False, False),
            (3, 2, 21.0, 1, 3, False, False),
        ],
        columns=columns,
    ).assign(_weight=2.0, spending=1.0)
    links = link_columns(frame).drop(index=4)
    survivor, turnover, gap, switcher = Link
    assert list(links["_before"]) == [turnover, turnover, switcher, survivor, survivor, gap]
    assert list(links["_after"]) == [survivor, gap, gap, survivor, turnover, turnover]
    assert list(links["_sales_before"]) == [0, 0, 0, 20, 22, 0]
    assert list(links["_sales_after"]) == [22, 0, 0, 24, 0, 0]
