"""Two exports, of which the second names the first."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

from distmark.errors import JobError
from distmark.export import export
from distmark.export.history import ExportRecord, History
from tests.support.export import decided, panel, places, run

pytestmark = pytest.mark.filterwarnings("ignore::distmark.export.publish.ExportWarning")

BY = {"by": ["region"]}
FIRMS, WITHHELD = 160, ("primary", "secondary")


def cells(decisions, kinds=("published",)):
    rows = decisions[decisions["part"].isin(["all", "group"]) & decisions["decision"].isin(kinds)]
    return list(places(rows.fillna({"label": "any"}), "industry", "label"))


def vectors(frame, labels):
    """Each cell as ones over the firms' ids."""
    found = np.zeros((FIRMS, len(labels)))
    for place, (industry, region) in enumerate(labels):
        inside = (frame["industry"] == industry) | (industry == "economy")
        inside &= (frame["region"] == region) | (region == "any")
        found[frame.loc[inside, "firm"], place] = 1
    return found


def recoverable(shown, wanted):
    """The wanted columns that are sums and differences of the shown ones, and none of them."""
    missed = wanted - shown @ np.linalg.lstsq(shown, wanted)[0]
    listed = (wanted[:, :, None] == shown[:, None, :]).all(axis=0).any(axis=1)
    return (np.abs(missed).max(axis=0) < 1e-6) & ~listed


def random_policy(rng):
    return {
        "min_firms": int(rng.integers(3, 16)),
        "dominance_k": float(rng.choice([60, 75, 90])),
        "p_percent": float(rng.choice([0, 10, 40])),
    }


def leaks(seed, folder):
    """What two random exports give away: with the second checked alone, and naming the first."""
    rng = np.random.default_rng(seed)
    frame = panel(years=1, **{name: int(rng.integers(2, 40)) for name in "abcd"})
    frame["region"] = rng.choice(list("nswe"), len(frame), p=rng.dirichlet([4, 3, 2, 0.5]))
    frame[["revenue", "spent"]] = frame[["revenue", "spent"]].mul(
        rng.lognormal(0, 1, len(frame)), axis=0
    )
    frames = [frame.drop(rng.choice(frame.index, seed % 3, replace=False)), frame][
        :: rng.choice([1, -1])
    ]
    runs = [run(frames[0], folder / "first", aggregates=BY)]
    runs.append(run(frames[1], folder / "second", aggregates=BY) if seed % 3 else runs[0])
    policies, past = [random_policy(rng) for _ in runs], History(file=folder / "record.zip")
    first = decided(runs[0], past, **policies[0])
    past.close("", folder, {})
    known, found = vectors(frames[0], cells(first)), []
    for history in (None, History([ExportRecord(past.file)])):
        second = decided(runs[1], history, **policies[1])
        pairs = zip(frames, (first, second), strict=True)
        withheld = [vectors(own, cells(decisions, WITHHELD)) for own, decisions in pairs]
        wanted = np.hstack([*withheld, np.eye(FIRMS)])
        shown = np.hstack([known, vectors(frames[1], cells(second))])
        # What the first alone gives away is beyond the help of a stricter second.
        found.append((recoverable(shown, wanted) & ~recoverable(known, wanted)).sum())
    return found


def test_no_withheld_cell_and_no_firm_follows_from_two_exports(tmp_path):
    alone, naming = np.array([leaks(seed, tmp_path / str(seed)) for seed in range(4)]).T
    assert not naming.any()
    assert alone.any()


@pytest.fixture(scope="module")
def regions(tmp_path_factory):
    frame = panel(years=1, all=22).assign(region=["ten"] * 10 + ["eleven"] * 11 + ["lone"])
    frame.loc[:9, ["revenue", "spent"]] *= 2
    return frame, run(frame, tmp_path_factory.mktemp("regions") / "run", aggregates=BY)


def groups(exported):
    return set(pd.read_csv(exported.folder / "groups.csv")["group"])


def test_a_second_policy_is_warned_of_and_can_name_the_first(regions, tmp_path, no_report):
    results, strict = regions[1], {"policy": {"min_firms": 11}, "formats": "csv"}
    with warnings.catch_warnings(action="error"):
        first = export(results, tmp_path / "a/public", formats="csv")
        export(results, tmp_path / "a/public", formats="csv")
    with pytest.warns(UserWarning, match="give away 2 of the cells that break this policy"):
        named = export(results, tmp_path / "b/public", earlier=first.folder, **strict)
    assert (groups(first), groups(named)) == ({"ten"}, set())
    assert first.review != named.review
    with pytest.warns(UserWarning, match="--earlier"):
        alone = export(results, tmp_path / "c", **strict)
    assert groups(alone) == {"eleven"} and "Warning: A different export" in str(alone)
    # The second named the first, so naming the second is enough.
    assert groups(export(results, tmp_path / "c", earlier=[named.review], **strict)) == set()
    with pytest.raises(JobError, match="No record of an export"):
        export(results, tmp_path / "d", earlier=tmp_path / "nowhere")
    first.record.write_bytes(b"")
    with pytest.raises(JobError, match="damaged"):
        export(results, tmp_path / "d", earlier=named.folder)


def test_another_run_with_one_more_firm_can_name_the_first(tmp_path, no_report):
    frame = panel(years=1, x=30, y=21)
    first = export(run(frame[:-1], tmp_path / "old"), tmp_path / "out/first", formats="csv")
    results = run(frame, tmp_path / "new")
    with pytest.warns(UserWarning, match="A different export"):
        export(results, tmp_path / "out/second", formats="csv")
    earlier = [first.folder, tmp_path / "old"]
    second = export(results, tmp_path / "out/second", formats="csv", earlier=earlier)
    assert places(pd.read_csv(second.folder / "aggregates.csv"), "industry") == {"x"}


def test_a_few_revised_firms_do_not_cancel(tmp_path):
    """Five are revised in `few`, and twelve in `many`. All revenue is in another unit."""
    frame, past = panel(years=1, same=60, few=30, many=40), History(file=tmp_path / "record.zip")
    decided(run(frame, tmp_path / "old"), past)
    past.close("", tmp_path, {})
    frame.loc[[*range(60, 65), *range(90, 102)], "spent"] *= 1.2
    results = run(frame.assign(revenue=frame["revenue"] * 1.5), tmp_path / "new")
    shown = {
        industry for industry, _ in cells(decided(results, History([ExportRecord(past.file)])))
    }
    assert shown == {"economy", "same"}


def test_an_export_of_the_first_release_can_be_named(regions, tmp_path, no_report):
    results = type(regions[1])(shutil.copytree(regions[1].path.path, tmp_path / "run"))
    first = export(results, tmp_path / "old", formats="csv")
    # Take away all that the release did not write.
    shutil.rmtree(first.record.parent)
    for hidden in (*first.folder.glob(".*"), *first.review.parent.glob(".distmark-files*")):
        hidden.unlink()
    for file, mark in ((first.review, ",export,"), (first.folder / "export.json", '"id"')):
        file.write_text("".join(x for x in file.read_text().splitlines(True) if mark not in x))
    options = {"policy": {"min_firms": 11}, "formats": "csv"}
    assert groups(export(results, tmp_path / "new", earlier=first.folder, **options)) == set()
    again = export(results, first.folder, formats="csv", earlier=first.folder)
    assert (groups(again), again.review) == ({"ten"}, first.review)
