"""The verdict knows warnings by phrases, so it is fed here with what the estimators really say."""

import ast
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distmark
from distmark.aggregate.influence import influential
from distmark.report import caveats
from distmark.report.findings import Findings
from distmark.report.verdict import faults
from distmark.report.verdict.answers import verdict
from distmark.report.verdict.doubts import publishable
from distmark.simulate import simulate
from distmark.spec.job import parse_job
from tests.support.cells import fit
from tests.support.report import Given, series

PANEL = {"firm": "firm", "year": "year", "revenue": "revenue"}
MODEL = {"output": "output", "flexible": ["materials"], "fixed": ["labour", "capital"]}
MODEL["spending"] = {"materials": "materials_cost"}
HALL = {"output": "improving", "flexible": ["scaled"], "fixed": ["capital"]}
HALL |= {"spending": {"scaled": "materials_cost"}, "instruments": ["demand"]}


@cache
def panel():
    frame = simulate("baseline", firms=150, years=6, industries=1).frame
    years = frame["year"] - frame["year"].min()
    cycle = np.array([0.0, 0.3, -0.2, 0.4, 0.1, -0.3])[years]
    shift = np.array([0.0, 0.9, -0.2, 0.8, 0.0, 0.7])
    scale = np.exp(shift.cumsum()[years])
    return frame.assign(
        cycle=np.exp(cycle),
        booming=frame["output"] * np.exp(cycle),
        demand=shift[years],
        scaled=frame["materials"] * scale,
        improving=frame["output"] * scale**0.5 * np.exp(0.1 * years),
    )


def findings_on(model):
    """One sound cell, but for its warnings."""
    _, point = fit(panel(), PANEL, model)
    job = {"panel": PANEL, "models": {"m": model}, "bootstrap": {"draws": 100}}
    place = {"model": "m", "industry": "all", "window": "w"}
    cell = place | {"first_year": 1, "last_year": 1, "status": "ok", "grade": "sound"}
    tables = {
        "cells": [cell | {"warnings": "\n".join(point.warnings)}],
        "coverage": pd.DataFrame([place | {"year": 1, "sales": 1.0}]),
        "aggregates": series({1: 1.2}, coverage=1.0, lower=1.1, upper=1.3),
    }
    return Findings(Given(tables, {"job": parse_job(job).model_dump(mode="json")}))


@pytest.mark.parametrize(
    ("method", "settings", "fault", "remedy"),
    [
        ("acf", {}, faults.UNIDENTIFIED, {"method": "fgt"}),
        ("lp", {}, faults.UNIDENTIFIED, {"returns_to_scale": 1.0}),
        ("kmt", {}, faults.UNIDENTIFIED, {"firm_effects": True}),
        ("gnr", {}, faults.ASSUMED, None),
        ("cost-share", {}, faults.ASSUMED, None),
        ("ols", {}, faults.LEAST_SQUARES, None),
        ("ols", {"firm_effects": True}, faults.LEAST_SQUARES, None),
        ("fgt", {"output_is": "revenue"}, faults.REVENUE, None),
        (
            "fgt",
            {"output": "capital", "fixed": ["labour"], "output_is": "value-added"},
            faults.VALUE_ADDED,
            None,
        ),
        (
            "fgt",
            {"output": "booming", "year_effects": False},
            faults.YEAR_TERMS,
            {"year_effects": True},
        ),
        (
            "ols",
            {"output": "booming", "year_effects": False},
            faults.COMMON_GROWTH,
            {"year_effects": True},
        ),
        ("fgt", {"instruments": ["cycle"]}, faults.COMMON_GROWTH, None),
        (
            "fgt",
            {"instruments": ["cycle"], "time_shifts": True},
            faults.ABSORBED,
            {"time_shifts": False},
        ),
        (
            "hall",
            HALL,
            faults.GROWTH_AS_MARKUP,
            {"constant": True},
        ),
        ("klette-griliches", {"industry_output": "cycle"}, faults.FEW_YEARS, None),
    ],
)
def test_a_warning_reaches_the_verdict_and_its_export_and_the_step_removes_it(
    method, settings, fault, remedy
):
    model = MODEL | {"method": method} | settings
    findings, doubt = findings_on(model), fault.text.format(where="")
    found = verdict(findings)
    assert doubt in found.doubts
    assert (doubt, fault.grave) in publishable(findings)["m"]
    assert not fault.grave or found.answers[2].short == "Not yet"
    if remedy:
        assert remedy in [step.settings for step in found.steps]
        assert doubt not in verdict(findings_on(model | remedy)).doubts


def test_a_fitting_model_raises_no_doubt():
    assert verdict(findings_on(MODEL | {"method": "fgt"})).doubts == []


def test_every_phrase_stands_in_some_warning():
    texts = [
        node.value
        for folder in ("estimators", "fitting")
        for file in Path(distmark.__file__).with_name(folder).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    text = "\n".join(texts)
    assert [phrase for phrase in caveats.ANSWERED.split("|") if not re.search(phrase, text)] == []


def test_a_dominant_industry_is_not_blamed_for_the_odd_markup_of_the_rest():
    def named(own, others):
        row = {"model": "m", "industry": "big", "year": 2000, "unit": "industry"}
        row |= {"value": 1 / (0.95 / own + 0.05 / others), "without": others, "sales_share": 0.95}
        return len(influential(pd.DataFrame([row])))

    assert (named(1.2, 0.3), named(0.3, 1.2)) == (0, 1)
