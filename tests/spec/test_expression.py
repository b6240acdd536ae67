import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distmark.spec.expression import FUNCTIONS, Call, Column, parse

OPERATORS = {"+", "-", "*", "/", "**", "==", "!=", "<", "<=", ">", ">=", "and", "or", "not"}


def test_stata_and_python_spellings_agree():
    assert parse("a^2 ~= 1 & !b | c") == parse("((a ** 2 != 1) and (not b)) or c")


def test_any_name_is_a_column():
    names = ("import", "log.sales", "net sales", "año", "income", "notes")
    assert parse("max(import, log.sales, `net sales`, año, income, notes)") == Call(
        "max", tuple(map(Column, names))
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1", "Compare with =="),
        ("ln(a)", r"Did you mean 'log'\?"),
        ("open('notes.txt')", "no function 'open'"),
        ("a[0]", "brackets and operators"),
        ("net sales > 0", "backticks"),
        ("", "brackets and operators"),
        ("log(a, 10)", "log takes 1"),
        ("lag(a, 0.5)", "whole number of periods"),
        ("a in b", "needs a list"),
        ("1e999", "too large"),
        ("(" * 999 + "a" + ")" * 999, "cannot read"),
        ("a+" * 200 + "a", "nested more than 100 deep"),
        ("a" * 5000, "longer than 4,000"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def is_plain(node):
    if isinstance(node, Call):
        return node.function in {*OPERATORS, *FUNCTIONS} and all(map(is_plain, node.arguments))
    return isinstance(node, Column | float | str)


WORDS = st.sampled_from(
    sorted(OPERATORS) + list("()[],.`'a1") + ["log", "lag", "in", "if", "lambda"]
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text(max_size=20) | st.lists(WORDS, max_size=8).map(" ".join))
def test_any_text_gives_a_plain_tree_or_a_message(text):
    try:
        assert is_plain(parse(text))
    except ValueError as error:
        assert str(error).startswith("cannot read")
