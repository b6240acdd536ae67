"""The primary rules, rounding, and the search for what subtraction reveals."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

from distmark.errors import JobError
from distmark.export.atoms import Atoms
from distmark.export.policy import choose_policy
from distmark.export.recovery import REVEALS_CELL, REVEALS_REMAINDER, Knowledge
from distmark.export.rounding import rounded
from distmark.export.rules import Rules
from distmark.spec.disclosure import DisclosureSpec
from distmark.spec.job import parse_job
from tests.support.aggregate import MODEL


def rules(sizes, unit=None, **policy):
    sizes = np.atleast_2d(np.array(sizes, dtype=float))
    unit = np.arange(sizes.shape[1]) if unit is None else np.array(unit)
    return Rules(DisclosureSpec(**policy), unit, sizes)


@pytest.mark.parametrize(
    ("sizes", "policy", "broken"),
    [
        ([1] * 10, {}, ()),
        ([1] * 9, {}, ("min_firms",)),
        ([45, 45] + [1] * 10, {}, ("dominance_k",)),
        ([45, 44] + [1] * 11, {}, ()),
        ([100, 1] + [0.9] * 10, {"dominance_k": 100}, ("p_percent",)),
        ([100, 1] + [1] * 10, {"dominance_k": 100}, ()),
        ([30, 30, 25] + [1] * 15, {"dominance_n": 3, "dominance_k": 85}, ("dominance_k",)),
        ([[1] * 12, [45, 45] + [1] * 10], {}, ("dominance_k",)),
        ([0] * 10, {}, ()),
        ([1] * 18, {"enterprise": "e", "unit": [*range(9)] * 2}, ("min_firms",)),
        (
            [20] * 5 + [1] * 10,
            {"enterprise": "e", "unit": [0, 0, 0, 1, 1, *range(2, 12)]},
            ("dominance_k",),
        ),
    ],
)
def test_primary_rules_at_their_thresholds(sizes, policy, broken):
    given = rules(sizes, **policy)
    assert given.judge(np.arange(len(given.unit))).broken == broken


def knowledge(firms_in_atoms):
    atom = np.repeat(np.arange(len(firms_in_atoms)), firms_in_atoms)
    return Knowledge(Atoms(rules(np.ones(len(atom))), [atom]))


def test_two_thin_cells_hide_each_other_only_if_together_they_pass():
    for thin, reason in (([5, 5], None), ([4, 5], REVEALS_REMAINDER)):
        known = knowledge([50, *thin])
        known.withhold([1])
        known.withhold([2])
        assert known.publish([0, 1, 2]) is None
        assert known.publish([0]) == reason


def test_a_cell_is_protected_even_with_two_withheld_in_every_row_and_column():
    """Two withheld 2 x 2 blocks and one cell that joins them: that cell follows from the sums."""
    grid = np.arange(16).reshape(4, 4)
    known = knowledge([20] * 16)
    hidden = {*grid[:2, :2].flat, *grid[2:, 2:].flat, grid[1, 2]}
    for atom in hidden:
        known.withhold([int(atom)])
    assert [known.publish(line.tolist()) for line in (*grid, *grid.T)] == [None] * 8
    reasons = [known.publish([atom]) for atom in range(16) if atom not in hidden]
    assert reasons == [None] * 6 + [REVEALS_CELL]


@pytest.mark.parametrize("seed", range(12))
def test_nothing_withheld_lies_in_the_span_of_crossed_tables(seed):
    rng = np.random.default_rng(seed)
    industry, state = rng.choice(4, (2, 200), p=[0.5, 0.3, 0.15, 0.05])
    region = np.where(rng.random(200) < 0.03, 0, state // 2)
    given = rules(np.exp(rng.normal(0, 1.5, 200)))
    atoms = Atoms(given, [industry, state, region])
    scopes = [industry >= 0, *(industry == i for i in range(4))]
    parts = [state >= 0, *(codes == i for codes in (region, state) for i in range(4))]
    cells = [part & scope for part, scope in product(parts, scopes) if (part & scope).any()]

    def breaks(cell):
        return cell.any() and bool(given.judge(np.flatnonzero(cell)).broken)

    known, hidden, shown = Knowledge(atoms), [], []
    for cell in sorted(cells, key=breaks, reverse=True):
        own = np.unique(atoms.of_row[cell]).tolist()
        if breaks(cell):
            known.withhold(own)
        (hidden if breaks(cell) or known.publish(own) else shown).append(cell)

    basis, wanted = np.array(shown, dtype=float).T, np.array(hidden, dtype=float).T
    missed = wanted - basis @ np.linalg.lstsq(basis, wanted)[0]
    assert len(shown) > 5
    assert np.abs(missed).max(axis=0).min() > 1e-6
    assert not any(0 < (a ^ b).sum() < 10 for a, b in combinations(shown, 2))


def test_rounding():
    frame = pd.DataFrame(
        {
            "year": 2013,
            "value": [1.23456, -0.000123456, np.nan],
            "firms": [14, 15, 3],
            "coverage": [1.0, 0.997, 0.8],
            "flagged_share": [0.0, 0.002, 0.8],
        }
    )
    expected = frame.assign(
        value=[1.23, -0.000123, np.nan],
        firms=[10, 20, 10],
        coverage=[1.0, 0.99, 0.75],
        flagged_share=[0.0, 0.01, 1.0],
    )
    found = rounded(frame, DisclosureSpec(digits=3))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


JOB = {
    "panel": {"firm": "id", "year": "year"},
    "models": {"a": MODEL},
    "disclosure": {"enterprise": "owner", "min_firms": 20},
}


def test_a_policy_file_changes_only_the_keys_that_it_names(tmp_path):
    file = tmp_path / "policy.toml"
    file.write_text('[panel]\nfirm = "id"\n[disclosure]\ndigits = 3\n')
    expected = DisclosureSpec(enterprise="owner", min_firms=20, digits=3)
    assert choose_policy(parse_job(JOB), file) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_firms = 30", "no .disclosure. section"),
        ("[disclosure]\nmin_firm = 30", "Did you mean 'min_firms'"),
        ("[disclosure]\nmin_firms = 1", "greater than or equal to 3"),
        ("[disclosure]\np_percent = 0.1", "Write 10, not 0.1"),
        ('[disclosure]\nenterprise = "parent"', "run the job again"),
    ],
)
def test_a_wrong_policy_is_refused(tmp_path, text, message):
    (tmp_path / "policy.toml").write_text(text)
    with pytest.raises(JobError, match=message):
        choose_policy(parse_job(JOB), tmp_path / "policy.toml")
