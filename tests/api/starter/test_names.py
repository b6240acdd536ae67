import pytest

from distmark.api.starter.names import meaning


@pytest.mark.parametrize(
    ("name", "concept", "marks"),
    [
        ("firm_id", "firm", ""),
        ("PlantID", "firm", ""),
        ("sector_id", "industry", ""),
        ("NACE Rev. 2, core code (4 digits)", "industry", ""),
        ("Operating revenue (Turnover) th EUR", "revenue", ""),
        ("Cost of sales", "cogs", ""),
        ("material_costs", "materials", "nominal"),
        ("lnsales", "revenue", "log"),
        ("rsales", "revenue", "real"),
        ("Costs of employees", "wages", ""),
        ("labour_cost", "wages", "nominal"),
        ("Number of employees", "labour", ""),
        ("production_workers", "labour", ""),
        ("Tangible fixed assets", "capital", ""),
        ("Intangible fixed assets", "other", ""),
        ("capital_expenditure", "other", "nominal"),
        ("export_sales", "other", ""),
        ("sales_growth", "other", ""),
        ("materials_deflator", "materials", "price"),
        ("Beschäftigte", "labour", ""),
        ("capital_input", "capital", ""),
        ("k", "capital", ""),
        ("k_factor2", None, ""),
    ],
)
def test_a_name_is_read_as_an_economist_would(name, concept, marks):
    said = meaning(name)
    assert (said.concept, said.marks - {"plain"}) == (concept, set(marks.split()))


def test_a_label_speaks_where_the_name_does_not():
    said = meaning("v17", "Real cost of intermdiate inputs (1991 prices)")
    assert (said.concept, "real" in said.marks, "price" in said.marks) == ("materials", True, False)
