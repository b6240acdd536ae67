"""The shard folder, and that its content does not depend on how the work was divided."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from upath import UPath

import distmark
from distmark.errors import DataError
from distmark.panel.shard.keys import firm_keys
from distmark.panel.shard.shards import open_shards, read_industry, source_stamp, write_shards
from distmark.spec.job import parse_job
from tests.support.data import public_panel
from tests.support.panels import MODEL, clean_panel, force_streaming, job_for, rows_of, shard

CLEAN = clean_panel()


def pickling_map(function, items):
    """As a cluster would: nothing is shared with the caller."""
    for item in items:
        copy, argument = pickle.loads(pickle.dumps((function, item)))
        yield pickle.loads(pickle.dumps(copy(argument)))


@pytest.fixture(scope="module")
def untidy(tmp_path_factory):
    """A panel with every kind of flaw, the settings of a job with every step, and its shards."""
    folder, rng = tmp_path_factory.mktemp("untidy"), np.random.default_rng(1)
    frame = clean_panel(firms=40, years=6).sample(frac=0.9, random_state=0)
    frame = pd.concat([frame, frame[:9].assign(cost=50.0)], ignore_index=True)
    frame["firm"] = frame["firm"].astype(str).replace("9", "09")
    frame["sector"] = frame["sector"] * 10 + 10 * (rng.random(len(frame)) < 0.1)
    frame["sales"] *= rng.lognormal(0, 0.1, len(frame))
    frame["weight"] = rng.uniform(1, 3, len(frame))
    frame["region"] = rng.choice(["north", "south"], len(frame))
    frame = frame.mask(rng.random(frame.shape) < 0.02)
    frame.assign(good=rng.choice(3, len(frame))).to_csv(folder / "goods.csv")
    pd.DataFrame({"year": range(2001, 2006), "p": range(5, 10)}).to_csv(folder / "prices.csv")
    goods = {"firm": "firm", "product": "good", "value": "sales", "quantity": "capital"}
    settings = {
        "panel": {"weight": "weight", "industry": "group"},
        "model": {"output": "real", "fixed": "k", "controls": ["share", "price", "region"]},
        "prepare": {
            "duplicates": "sum",
            "interpolate": ["sales"],
            "codes": {"group": {"column": "sector", "digits": 2}},
            "deflators": {
                "path": str(folder / "prices.csv"),
                "index": "p",
                "columns": {"real": "sales"},
            },
            "capital": {"k": {"initial": "capital", "investment": "cost", "depreciation": 0.2}},
            "market_shares": {"share": {}},
            "price_index": {"price": {"path": str(folder / "goods.csv")} | goods},
            "filter": "cost > 300",
            "trim": {"share": [0.02, 0.98]},
            "winsorize": {"k": [0.1, 0.9]},
            "trim_by": "industry",
        },
    }
    return frame, settings, shard(folder, frame, **settings)


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "files"])
def test_order_chunks_and_files_do_not_matter(form, untidy, tmp_path, monkeypatch):
    frame, settings, expected = untidy
    frame = frame.sample(frac=1, random_state=len(form))
    force_streaming(monkeypatch, rows=40)
    path = tmp_path / f"panel.{form}"
    if form == "csv":
        frame.to_csv(path)
    elif form == "parquet":
        frame.to_parquet(path, row_group_size=30)
    elif form == "files":
        frame.assign(part=np.arange(len(frame)) % 7).to_parquet(path, partition_cols=["part"])
    stages = set()
    made = write_shards(
        job_for(path, **settings),
        tmp_path / "shards",
        frame=frame if form == "frame" else None,
        map=pickling_map,
        progress=lambda stage, done, total: stages.add((stage, total > 1)),
    )
    pd.testing.assert_frame_equal(rows_of(made), rows_of(expected), check_exact=True)
    assert (made.fingerprint, made.ledger) == (expected.fingerprint, expected.ledger)
    assert made.warnings == expected.warnings
    for ours, theirs in zip(made.industries, expected.industries, strict=True):
        assert vars(ours) | {"files": ()} == vars(theirs) | {"files": ()}
    assert {("prepare", True), ("shard", True)} <= stages
    assert not (tmp_path / "shards" / "_scratch").exists()


def test_the_ledger_accounts_for_every_row(untidy):
    frame, _, made = untidy
    assert made.ledger[0]["rows_left"] == len(frame)
    assert sum(line["rows"] for line in made.ledger) + made.ledger[-1]["rows_left"] == len(frame)
    common = [line for line in made.ledger if line["model"] is None]
    assert common[-1]["rows_left"] == sum(industry.rows for industry in made.industries)
    assert common[-1]["firms_left"] == rows_of(made)["_key"].nunique()


def test_an_object_store_holds_input_scratch_and_shards(tmp_path, monkeypatch):
    expected = shard(tmp_path, CLEAN)
    force_streaming(monkeypatch)
    store = UPath(f"memory://{tmp_path.name}")
    for year, rows in CLEAN.groupby("year"):
        (store / "in" / f"{year}.parquet").write_bytes(rows.to_parquet())
    made = shard(store, f"{store}/i*")
    pd.testing.assert_frame_equal(rows_of(open_shards(made.folder)), rows_of(expected))


def test_a_task_reads_its_years_in_order(tmp_path, monkeypatch):
    force_streaming(monkeypatch)
    made = shard(tmp_path, CLEAN)
    assert pickle.loads(pickle.dumps(made)) == made == open_shards(tmp_path / "shards")
    industry = made.industries[0]
    assert (industry.name, industry.rows, industry.firms) == ("10", 60, 12)
    assert pq.read_metadata(made.folder / industry.files[0].name).num_row_groups == 2
    (made.folder / industry.files[-1].name).unlink()
    rows = read_industry(made.folder, industry, 2002, 2003, ["_year", "_key"])
    assert rows["_year"].tolist() == [2002] * 12 + [2003] * 12
    assert rows.equals(rows.sort_values(["_year", "_key"]))
    assert read_industry(made.folder, industry, 1990, 1991).empty
    with pytest.raises(DataError, match="missing or damaged"):
        read_industry(made.folder, industry)


def test_models_do_not_drop_each_others_rows(tmp_path):
    frame = CLEAN.assign(staff=np.where(CLEAN["year"] == 2001, np.nan, CLEAN["firm"]), idle=np.nan)
    models = {"a": MODEL, "b": MODEL | {"fixed": "staff"}}
    (industry,) = shard(tmp_path, frame, panel={"industry": None}, models=models).industries
    assert industry.name == "all"
    assert {name: sum(rows.values()) for name, rows in industry.usable.items()} == {
        "a": 120,
        "b": 96,
    }


def test_keys_are_stable_and_distinct():
    # SplitMix64's published first output for the seed 0.
    assert firm_keys(pa.array([0]))[0] == 0xE220A8397B1DCDAF
    assert firm_keys(pa.array(["7", "-7"])).tolist() == firm_keys(pa.array([7, -7])).tolist()
    ids = [
        f"{prefix}{n:0{width}d}" for n in range(999) for width in (4, 8, 17) for prefix in ("", "é")
    ]
    keys = firm_keys(pa.array(ids))
    assert len(set(keys)) == len(ids)
    assert firm_keys(pa.array(ids)[5:9]).tolist() == keys[5:9].tolist()
    assert np.bincount(keys >> np.uint64(62)).min() > 0.23 * len(ids)


def test_a_foreign_folder_is_left_alone(tmp_path):
    (tmp_path / "shards").mkdir()
    (tmp_path / "shards" / "thesis.tex").write_text("mine")
    with pytest.raises(DataError, match="is not a folder of shards"):
        shard(tmp_path, CLEAN)
    assert [file.name for file in (tmp_path / "shards").iterdir()] == ["thesis.tex"]


def test_bad_input_leaves_earlier_shards_and_good_input_replaces_them(tmp_path):
    before = shard(tmp_path, CLEAN)
    with pytest.raises(DataError, match="duplicate"):
        shard(tmp_path, pd.concat([CLEAN, CLEAN]))
    assert open_shards(before.folder) == before
    assert len(rows_of(before)) == len(CLEAN)
    shard(tmp_path, CLEAN[CLEAN["sector"] == 11])
    assert len(pd.read_parquet(before.folder)) == 60


def test_a_newer_format_is_refused(tmp_path):
    index = shard(tmp_path, CLEAN).folder / "_shards.json"
    content = json.loads(index.read_text())
    assert content["format_version"] == 1
    index.write_text(json.dumps(content | {"format_version": 2}))
    for attempt in (lambda: open_shards(index.parent), lambda: shard(tmp_path, CLEAN)):
        with pytest.raises(DataError, match=r"format version 2.*Upgrade"):
            attempt()


def test_shards_serve_another_job_with_the_same_columns(tmp_path):
    first = shard(tmp_path, CLEAN)
    job = job_for(first.folder, models={"other": MODEL | {"method": "fgt"}})
    again = write_shards(job, tmp_path / "unused")
    assert (again.folder, again.stamp) == (first.folder, source_stamp(job))
    assert again.industries[0].usable == {"other": first.industries[0].usable["m"]}
    for change, message in [
        ({"model": {"fixed": "staff"}}, "column 'staff'"),
        ({"model": {"fixed": []}}, "same columns as m"),
        ({"panel": {"logs": "cost"}}, r"panel\.logs was"),
        ({"prepare": {"filter": "cost > 1"}}, r"\[prepare\] differs"),
    ]:
        with pytest.raises(DataError, match=message):
            write_shards(job_for(first.folder, **change), tmp_path / "unused")


def test_the_stamp_follows_files_and_settings(tmp_path):
    path, prices = tmp_path / "panel.csv", tmp_path / "prices.csv"
    CLEAN.to_csv(path)
    prices.write_text("year,p\n2001,1\n")
    prepare = {"deflators": {"path": str(prices), "index": "p", "columns": {"cost": "cost"}}}
    job = job_for(path, prepare=prepare)
    stamps = [shard(tmp_path, path, prepare=prepare).stamp]
    later = prepare | {"min_firms": 3, "trim": {"markup": [0.1, 0.9]}}
    assert source_stamp(job_for(path, prepare=later, bootstrap={"draws": 9})) == stamps[0]
    stamps.append(source_stamp(job_for(path, prepare=prepare, panel={"decimal": ","})))
    prices.write_text("year,p\n2001,2\n")
    stamps.append(source_stamp(job))
    CLEAN[1:].to_csv(path)
    assert len({*stamps, source_stamp(job)}) == 4


def colombia(name, prepare=(), **panel):
    model = {"method": "acf", "output": "RGO", "flexible": "RI", "fixed": "K"}
    panel |= {"path": str(public_panel(name)), "firm": "id", "year": "year"}
    return {"panel": panel, "prepare": dict(prepare), "models": {"m": model}}


@pytest.mark.parametrize(
    ("prepare", "rows", "expected"),
    [({}, 6236, [0.869720, 0.088809]), ({"filter": "L > 0"}, 6187, [0.874406, 0.084877])],
)
def test_the_raw_colombian_file(prepare, rows, expected, tmp_path):
    distmark.run(colombia("colombia_raw.dta", prepare), tmp_path, engine="inline")
    estimates = pd.read_parquet(tmp_path / "estimates.parquet").set_index("term")["estimate"]
    np.testing.assert_allclose(estimates[["RI", "K"]], expected, atol=1e-6)
    assert pd.read_parquet(tmp_path / "cells.parquet")["rows"].tolist() == [rows]
    ledger = json.loads((tmp_path / "manifest.json").read_text())["ledger"]
    assert sum(line["rows"] for line in ledger) + rows == ledger[0]["rows_left"] == 24_013


def test_real_logs_taken_as_levels_are_noticed(tmp_path):
    job = colombia("colombia.csv", logs=["RGO", "RI"])
    (warning,) = write_shards(parse_job(job), tmp_path / "shards").warnings
    assert "'K' is taken as a level, but looks like a log" in warning
