import pytest

from distmark.errors import JobError
from distmark.spec.job import parse_job
from distmark.spec.sweep import MAX_SPECIFICATIONS, specifications

MODEL = {"method": "fgt", "output": "y", "flexible": "m", "fixed": "k", "spending": {"m": "c"}}
JOB = {"panel": {"firm": "f", "year": "t", "revenue": "r"}, "models": {"a": MODEL, "a.b": MODEL}}


def swept(sweep, **sections):
    return specifications(parse_job(JOB | sections | {"sweep": sweep}))


def test_every_combination_is_a_job_named_after_its_values():
    found = swept({"models.a.returns_to_scale": [0.95, 1.0], "windows": {"width": [3, 5]}})
    assert [each.name for each in found] == [
        f"returns_to_scale={returns},width={width}" for returns in ("0.95", "1") for width in (3, 5)
    ]
    job = found[1].job
    assert (job.models["a"].returns_to_scale, job.windows.width, job.sweep) == (0.95, 5, {})
    assert job.models["a.b"].returns_to_scale == 1


def test_a_key_names_one_model_or_all():
    (one,), (every,) = swept({"models.a.b.degree": [2]}), swept({"models.*.degree": [2]})
    assert [model.degree for model in one.job.models.values()] == [3, 2]
    assert [model.degree for model in every.job.models.values()] == [2, 2]


def test_defaults_follow_the_swept_key_as_in_a_separate_job():
    off, on = (each.job.models["a"] for each in swept({"models.a.year_effects": [False, True]}))
    assert (off.year_effects, off.time_shifts, on.time_shifts) == (False, False, True)


@pytest.mark.parametrize("absent", [False, "none"])
def test_a_section_or_key_can_be_left_out(absent):
    sweep = {"pooling": [absent, True], "windows.width": [absent, 3]}
    sweep["prepare.trim.markup"] = [absent, [0.01, 0.99]]
    first, *_, last = swept(sweep, pooling={"levels": [2]}, windows={"width": 5})
    assert (first.job.pooling, first.job.windows, first.job.prepare.trim) == (None, None, {})
    assert (last.job.pooling.levels, last.job.windows.width) == ((2,), 3)
    assert last.job.prepare.trim == {"markup": (0.01, 0.99)}


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (
            {"models.a.method": ["fgt", "ols"], "models.a.degree": [2]},
            "method=ols,degree=2 is wrong",
        ),
        ({"models.a.returns_to_scal": [1]}, "Did you mean 'returns_to_scale'"),
        ({"models.c.degree": [1]}, "no such model"),
        ({"width": [3]}, "starts with its section"),
        ({"panel.firm.name": ["x"]}, "no place in this job"),
        ({"windows.width": 3}, "a list of values"),
        ({"windows.width": []}, "a list of values"),
        ({"windows.width": [3, 3]}, "twice"),
        ({"bootstrap.seed": list(range(MAX_SPECIFICATIONS + 1))}, "the limit is"),
    ],
)
def test_a_wrong_sweep_is_named(sweep, message):
    with pytest.raises(JobError, match=message):
        swept(sweep)
