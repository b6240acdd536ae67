"""Defaults that depend on a model's other keys."""

import pytest

from distmark.spec.methods import parse_model
from distmark.spec.methods.released import as_released

PLAIN = {"method": "acf", "output": "y", "flexible": ["m"], "fixed": ["k"]}
MARKUPS = PLAIN | {"spending": {"m": "cost"}}
EARLIER = {"year_effects": False, "correct_shock": True}
MARKOV = ["acf", "fgt", "kmt", "klette-griliches"]


def terms(spec):
    return spec.year_effects, spec.year_slopes, spec.time_shifts, spec.correct_shock


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (MARKUPS, (True, True, True, "fitted")),
        (MARKUPS | {"year_effects": False}, (False, False, False, "fitted")),
        (MARKUPS | {"year_effects": False, "time_shifts": True}, (False, False, True, "fitted")),
        (MARKUPS | {"method": "klette-griliches"}, (True, True, False, "fitted")),
        (MARKUPS | {"method": "kmt", "variant": "dynamic-panel"}, (True, False, True, True)),
        (PLAIN, (False, False, False, True)),
        (PLAIN | {"year_effects": True}, (True, False, False, True)),
    ],
)
def test_defaults_resolve_and_survive_a_dump(table, expected):
    spec = parse_model(table)
    assert terms(spec) == expected
    assert spec.model_dump(exclude_unset=True).keys() == table.keys()
    again = parse_model(spec.model_dump(mode="json"))
    assert again.model_dump() == spec.model_dump()
    assert parse_model(again.model_dump(exclude_unset=True)).model_dump() == spec.model_dump()


def test_changing_one_key_moves_those_that_follow_it():
    written = parse_model(MARKUPS)
    for spec in (written, parse_model(written.model_dump(mode="json"))):
        changed = parse_model(spec.model_dump(exclude_unset=True) | EARLIER)
        assert terms(changed) == terms(spec.model_copy(update=EARLIER)) == (*[False] * 3, True)
        assert not changed.screen_roots and not changed.simplify


def test_only_defaults_may_be_given_up():
    assert len(parse_model(MARKUPS).simplify) == 4
    asked = parse_model(MARKUPS | {"year_effects": True, "time_shifts": True})
    assert asked.simplify == parse_model(asked.model_dump()).simplify == ("year_slopes",)


@pytest.mark.parametrize("method", MARKOV)
def test_the_earlier_settings_are_no_change(method):
    table = MARKUPS | {"method": method}
    assert parse_model(table | EARLIER).changed_settings().keys() <= table.keys()
    assert parse_model(table).changed_settings()["year_effects"]


def test_an_earlier_manifest_is_described_by_its_own_settings():
    recorded = MARKUPS | {"year_effects": True, "time_shifts": False, "correct_shock": True}
    spec = parse_model(as_released(recorded))
    assert terms(spec) == (True, False, False, True)
    assert spec.changed_settings().keys() - MARKUPS.keys() == {"year_effects"}
    today = parse_model(MARKUPS).model_dump(mode="json")
    assert as_released(today) == today


def test_a_wrong_shock_rule_names_the_choices():
    with pytest.raises(ValueError, match='true, false or "fitted"'):
        parse_model(MARKUPS | {"correct_shock": "some"})
