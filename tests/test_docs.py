"""The manual agrees with the code, and its examples run as written."""

import re
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

import distmark
from distmark.simulate import ECONOMIES, simulate
from distmark.spec import aggregates, prepare
from distmark.spec.disclosure import DisclosureSpec
from distmark.spec.job import BootstrapSpec, Job, WindowsSpec, parse_job
from distmark.spec.methods import SPECS
from distmark.spec.methods.model import RESOLVED
from distmark.spec.panel import FileSpec, PanelSpec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(text):
    """(language, code) of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", text, re.S | re.M)


def section(text, heading):
    return re.search(rf"^#+ {heading}\n(.*?)(?=^#+ |\Z)", text, re.S | re.M)[1]


def key_rows(heading):
    name = "data.md" if heading == "Panel keys" else "job.md"
    lines = re.findall(r"^\| `(\w+)` \|(.*)\|$", section(page(name), heading), re.M)
    return {key: [cell.strip() for cell in rest.split("|")] for key, rest in lines}


def written_default(field):
    if field.is_required():
        return "required"
    if field.default in (None, (), {}) and field.default is not False:
        return "none"
    return f"{field.default:g}" if isinstance(field.default, float) else str(field.default).lower()


@pytest.mark.parametrize(
    ("heading", "spec"),
    [("Panel keys", PanelSpec), ("windows", WindowsSpec), ("bootstrap", BootstrapSpec)],
)
def test_the_job_reference_has_each_key_with_its_default(heading, spec):
    documented = {key: cells[0] for key, cells in key_rows(heading).items()}
    assert documented == {key: written_default(field) for key, field in spec.model_fields.items()}


INDUSTRY_METHODS = ("hall", "roeger", "iv")
GROUPS = {"proxy": "acf, fgt, klette-griliches", "classic": "op, lp, wooldridge"}


@pytest.mark.parametrize("method", [name for name in SPECS if name not in INDUSTRY_METHODS])
def test_the_job_reference_has_each_methods_keys_with_their_defaults(method):
    documented = {}
    for key, (default, methods, _) in key_rows("models").items():
        listed = re.sub(r"\w+", lambda word: GROUPS.get(word[0], word[0]), methods)
        listed = listed.replace(",", "").split()
        if (method in listed) != (listed[0] == "all"):
            special = (part.split()[0] for part in default.split("; ") if f"`{method}`" in part)
            documented[key] = next(special, default.split(";")[0])
    fields = SPECS[method].model_fields
    actual = {key: written_default(field) for key, field in fields.items()}
    table = {"method": method, "output": "y", "flexible": ["l", "m"][method == "gnr" :]}
    table |= {"fixed": "k", "spending": dict.fromkeys(table["flexible"], "cost")}
    spec = SPECS[method].model_validate(table | ({"proxy": "i"} if method == "op" else {}))
    for key in fields.keys() & RESOLVED:
        actual[key] = "automatic" if key == "simplify" else str(getattr(spec, key) or False).lower()
    assert documented == actual | {"method": "required"}


def test_every_other_key_is_in_its_page():
    def keys(module):
        classes = (c for c in vars(module).values() if isinstance(c, type))
        own = (c for c in classes if issubclass(c, BaseModel) and c.__module__ == module.__name__)
        return {key for spec in own for key in spec.model_fields} - set(FileSpec.model_fields)

    for name, wanted in {
        "job.md": Job.model_fields,
        "prepare.md": keys(prepare),
        "aggregates.md": keys(aggregates),
        "export.md": DisclosureSpec.model_fields,
        "simulators.md": {key for design in ECONOMIES.values() for key in design.model_fields},
    }.items():
        assert set(wanted) <= set(re.findall(r"\w+", page(name))), name


def test_the_result_reference_names_every_table_and_column():
    economy = simulate("baseline", firms=120, years=6, industries=2, entry_exit=True)
    acf = economy.job["models"]["acf"]
    ols = {key: acf[key] for key in ("output", "flexible", "fixed", "spending")} | {"method": "ols"}
    extras = {
        "by": ["large"],
        "regressions": {"size": {"on": ["log(capital)"]}},
        "returns_to_scale": {"output": "output", "spending": acf["spending"]},
    }
    frame = economy.frame.assign(large=economy.frame["capital"] > 3)
    results = distmark.estimate(
        frame, economy.job, models={"acf": acf, "ols": ols}, aggregates=extras, draws=20
    )
    text = page("results.md")
    assert set(re.findall(r"\[`(\w+)\.parquet/?`\]", text)) == set(results.tables)
    own = {*results.estimates["term"], *results.job.carried_columns}
    for name in results.tables:
        table = results.table(name)
        columns = {re.sub(r"\[\w+\]", "[a]", column) for column in set(table) - own}
        named = set(re.findall(r"`([\w\[\]]+)`", section(text, name)))
        assert len(table) > 0, name
        assert columns <= named, name
        for label in {"statistic", "component"} & columns:
            values = {re.sub(r"\[\w+\]", "[a]", value) for value in table[label]}
            assert values <= set(re.findall(r"`([\w\[\]]+)`", text)), name


@pytest.mark.parametrize("file", PAGES, ids=lambda file: file.name)
def test_links_lead_somewhere(file):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", file.read_text("utf-8")):
        linked = file.parent / target if target else file
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_every_job_fragment_is_valid():
    panel = {"firm": "id", "year": "year", "industry": "code", "revenue": "sales"}
    models = {"m": {"method": "acf", "output": "y", "flexible": ["m"]}}
    found = [code for f in PAGES for kind, code in blocks(f.read_text("utf-8")) if kind == "toml"]
    assert len(found) > 10
    for tables in map(tomllib.loads, found):
        parse_job({"models": models} | tables | {"panel": panel | tables.get("panel", {})})
