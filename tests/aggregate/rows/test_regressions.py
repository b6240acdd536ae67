import numpy as np
import pytest
from pytest import approx

from distmark.errors import JobError
from distmark.spec.job import parse_job
from tests.support.aggregate import MODEL, finished, panel

ON = {"on": ["x", "log(revenue)"]}
REGRESSIONS = {
    "both": ON,
    "firm": ON | {"year_effects": False},
    "year": ON | {"firm_effects": False},
    "plain": ON | {"firm_effects": False, "year_effects": False},
    "reverse": {"outcome": "x", "on": "log(markup)"},
    "absorbed": {"on": ["founded", "x", "trend", "log(revenue)"]},
    "text": {"on": "region"},
}

# pyfixest 0.60.0 on the frame below: feols(formula, weights="weight", vcov={"CRV1": "firm"}).
# The rows used, then for each regressor its estimate, standard error, p-value and lower limit.
PYFIXEST = {
    ("both", None): (
        217,
        [-0.0311881988, 0.03563902, 0.3851846757, -0.1025541053],
        [-0.1443690308, 0.0819317515, 0.0834202285, -0.3084345332],
    ),
    ("firm", None): (
        217,
        [-0.0289215878, 0.0343027819, 0.4026818877, -0.0976117237],
        [-0.1477509674, 0.0783312033, 0.064361646, -0.3046064965],
    ),
    ("year", None): (
        219,
        [-0.0104903324, 0.0274834144, 0.7040575176, -0.0654845176],
        [0.0098758732, 0.0223268267, 0.6598661905, -0.0348000039],
    ),
    ("plain", None): (
        219,
        [-0.0081639859, 0.0269930796, 0.7633747544, -0.0621770135],
        [0.0078545197, 0.0223962766, 0.7270576844, -0.0369603263],
    ),
    ("both", "i1"): (
        65,
        [-0.1882774573, 0.0961626548, 0.0643394865, -0.3888692403],
        [-0.1641211859, 0.1549649542, 0.3021847292, -0.4873724161],
    ),
    ("reverse", None): (217, [-0.1513688977, 0.2030953596, 0.4591470081, -0.5580603403]),
}


@pytest.fixture(scope="module")
def result():
    frame = panel()
    frame["x"] = np.where(frame.index % 13, np.sin(frame.index) + frame["a"], np.nan)
    frame = frame.assign(founded=1950 + frame["firm"] / 3, trend=frame["year"] ** 0.5)
    return finished(frame, aggregates={"regressions": REGRESSIONS}, partitions=3)


@pytest.mark.parametrize(("name", "industry"), PYFIXEST)
def test_regressions_match_pyfixest(result, name, industry):
    rows, *expected = PYFIXEST[name, industry]
    found = result.pick("regressions", industry, regression=name)
    np.testing.assert_allclose(found[["estimate", "se", "p_value", "lower"]], expected, atol=1e-7)
    assert set(found["rows"]) == {rows}


def test_fit_and_skipped_rows(result):
    row = result.pick("regressions", regression="both").iloc[0]
    assert row["r2_within"] == approx(0.0237579968)  # pyfixest again
    assert row["rows"] + row["skipped"] == len(panel())


def test_variables_that_the_effects_absorb_get_a_warning_and_change_nothing(result):
    absorbed, both = (result.pick("regressions", regression=name) for name in ("absorbed", "both"))
    np.testing.assert_allclose(absorbed[["estimate", "se"]], both[["estimate", "se"]])
    for name in ("founded", "trend"):
        assert any(f"'{name}' has no coefficient" in warning for warning in result.warnings)


def test_a_text_variable_gets_a_warning(result):
    assert any("'region' holds text" in warning for warning in result.warnings)


def test_basu_fernald_recovers_each_industrys_returns_to_scale():
    frame = panel(firms=400, industries=2, churn=False)
    rng = np.random.default_rng(0)
    frame = frame.assign(v=rng.lognormal(size=len(frame)), k=rng.lognormal(size=len(frame)))
    returns = np.where(frame["industry"] == "i0", 0.8, 1.2)
    noise = rng.lognormal(0, 0.05, len(frame))
    frame["q"] = (frame["v"] ** 0.75 * frame["k"] ** 0.25) ** returns * noise
    frame["spent"] = 3 * 0.1 * frame["k"]  # Cost shares equal the exponents.
    spec = {"output": "q", "spending": {"v": "spent"}, "rental": {"k": 0.1}}
    gapped = frame[(frame["year"] != 2002) | (frame["firm"] >= 100)]
    result = finished(gapped, aggregates={"returns_to_scale": spec})
    for industry, truth in (("i0", 0.8), ("i1", 1.2)):
        row = result.pick("returns_to_scale", industry).iloc[0]
        assert abs(row["estimate"] - truth) < 4 * row["se"] < 0.02
    rows = result.pick("returns_to_scale").set_index("year")["rows"]
    assert list(rows) == [1400, 400, 300, 300, 400]


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"regressions": {"r": {"on": "log( markup )"}}}, "stands twice"),
        ({"returns_to_scale": {"output": "q"}}, "name every input"),
        ({"returns_to_scale": {"output": "q", "spending": {"k": "c"}, "rental": {"k": 1}}}, "both"),
        ({"percentiles": [100]}, "less than 100"),
    ],
)
def test_wrong_settings_are_refused(section, words):
    job = {"panel": {"firm": "f", "year": "t"}, "models": {"a": MODEL}, "aggregates": section}
    with pytest.raises(JobError, match=words):
        parse_job(job)
