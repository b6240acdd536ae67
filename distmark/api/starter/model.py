"""The model that suits what the file holds."""

from dataclasses import dataclass
from typing import Any

from distmark.api.starter.amounts import SHARES, Amounts, Flow, Pick
from distmark.api.starter.draft import Draft, listed
from distmark.api.starter.trial import first_credible
from distmark.spec.file import GAP

MODEL = "models.baseline"
OWN_PRICES = 0.05
"""Log prices that spread more within an industry and year are firms' own, not deflators."""
USER_COST = 0.12

NO_MARKUPS = (
    "The file has no nominal {}, so the job gives elasticities but no markups. A markup is the "
    "flexible input's elasticity times revenue over the spending on it. With those two columns, "
    'add revenue = "..." under [panel] and spending = {{ input = "..." }} to the model.'
)
REVENUE_ONLY = (
    "The file has no firm-level prices or quantities. From sales alone, changes in markups are "
    "more reliable than their level, which rests on the method's assumptions."
)


@dataclass(frozen=True)
class Roles:
    revenue: Pick | None
    output: Pick
    flexible: Pick
    spending: Pick | None
    fixed: list[Pick]
    proxy: Pick | None = None
    """Given where output is value added."""


def choose_model(amounts: Amounts, draft: Draft) -> None:
    roles = _roles(amounts)
    if roles.revenue and roles.spending:
        reason = _because("Nominal sales", roles.revenue)
        draft.put("panel", "revenue", roles.revenue.column, reason)
    else:
        lacking = "spending on an input" if roles.spending is None else "revenue"
        draft.notes.append(NO_MARKUPS.format(lacking))
    _logs(amounts, roles, draft)
    draft.put(MODEL, "method", "fgt", "Constant returns to scale identify the elasticities.")
    draft.put(MODEL, "output", roles.output.column, _because("Output", roles.output))
    reason = _because("The input that firms adjust freely", roles.flexible)
    draft.put(MODEL, "flexible", [roles.flexible.column], reason)
    known = {pick.column: pick.reason for pick in roles.fixed if pick.known}
    reasons = ", ".join(f"{column} ({reason})" for column, reason in known.items())
    if len(known) > 1 and set(known.values()) == {"its name says so"}:
        reasons = "their names say so"
    gaps = " ".join(pick.reason for pick in roles.fixed if not pick.known)
    reason = f"Inputs set in advance{': ' if reasons else ', such as capital'}{reasons}. {gaps}"
    draft.put(MODEL, "fixed", [pick.column for pick in roles.fixed], reason.strip())
    if roles.revenue and roles.spending:
        reason = _because("Nominal spending on the flexible input", roles.spending)
        draft.put(MODEL, "spending", {roles.flexible.column: roles.spending.column}, reason)
    _method(amounts, roles, draft)


def _because(what: str, pick: Pick) -> str:
    return f"{what}: {pick.reason}." if pick.known else f"{what}. {pick.reason}"


def _roles(amounts: Amounts) -> Roles:
    sales, added = amounts.flow("revenue", "output"), amounts.flow("value added")
    concept = next((name for name in ("materials", "cogs", "opex") if amounts.flow(name)), None)
    bought = amounts.flow(concept) if concept else Flow()
    wages, staff = amounts.flow("wages"), amounts.flow("labour").best
    capital = amounts.flow("capital").best or amounts.flow("assets").best or amounts.gap()
    labour = staff or wages.best
    if added.best and labour and not (sales and bought):
        return Roles(added.nominal, added.best, labour, wages.nominal, [capital], bought.best)

    if concept in ("cogs", "opex"):  # Both hold wages already.
        labour = amounts.flow("overhead").best or staff if concept == "cogs" else None
    fixed = [labour, capital] if labour and (labour.known or capital.known) else [capital]
    if sales and not bought and labour and capital.known and not _unnamed(amounts):
        # Labour is all that the file has to offer as a flexible input.
        assert sales.best
        return Roles(sales.nominal, sales.best, labour, wages.nominal, [capital])
    if labour is None and concept in (None, "materials") and capital.known and _unnamed(amounts):
        fixed.insert(0, Pick(GAP, f"Name labour, or delete the gap. {amounts.gap().reason}"))

    revenue, spending = sales.nominal, bought.nominal
    known = revenue.column if revenue and revenue.known else None
    if spending is None and (candidates := amounts.spending_candidates(known)):
        advice = "Write { input = spending }, or delete the line if no column is nominal."
        spending = Pick(GAP, f"{advice} {listed(candidates)}")
    if spending and revenue is None and (not sales or _unnamed(amounts)):
        revenue = amounts.gap(real=False)
    if known and spending and spending.known:
        share = amounts.share(spending.column, known)
        reason = f"{spending.reason}; it is {share:.0%} of {known} at the median firm"
        spending = Pick(spending.column, reason)
        if not SHARES[0] / 2 < share < SHARES[1] * 1.5:
            advice = "Bring both to one unit under [prepare.derive], and name that column here."
            spending = Pick(GAP, f"{bought.nominal and bought.nominal.column}: {reason}. {advice}")
    output, flexible = sales.best or amounts.gap(real=True), bought.best or amounts.gap(real=True)
    return Roles(revenue, output, flexible, spending, fixed)


def _unnamed(amounts: Amounts) -> bool:
    return any(amounts.sample.meanings[name].concept is None for name in amounts.sizes)


def _logs(amounts: Amounts, roles: Roles, draft: Draft) -> None:
    picks = [roles.revenue, roles.output, roles.flexible, roles.spending, *roles.fixed, roles.proxy]
    names = [pick.column for pick in picks if pick and pick.known]
    if any(pick and not pick.known for pick in picks):
        names += amounts.sizes
    if logs := [name for name in dict.fromkeys(names) if amounts.sample.in_logs(name)]:
        reason = "Their values are small, and lack the long right tail of firms' sizes."
        draft.put("panel", "logs", logs, reason)


def _method(amounts: Amounts, roles: Roles, draft: Draft) -> None:
    if roles.proxy:
        reason = "Output is value added, so materials can reveal productivity."
        draft.put(MODEL, "method", "acf", reason)
        draft.put(MODEL, "proxy", [roles.proxy.column], _because("Materials", roles.proxy))
    elif roles.revenue and roles.spending and not draft.gaps:
        price = amounts.ratio(roles.revenue.column, roles.output.column)
        if amounts.spread(price) > OWN_PRICES:
            _for_quantities(amounts, draft)
        else:
            _for_revenue(amounts, roles, draft)


def _for_quantities(amounts: Amounts, draft: Draft) -> None:
    price = amounts.price("materials")
    if price and amounts.spread(amounts.sample.log(price)) > OWN_PRICES:
        reason = "Output is a quantity, and firms' own input prices identify the elasticities."
        draft.put(MODEL, "method", "acf", reason)
        draft.put(MODEL, "proxy", [price], "The input's price differs between firms.")
        draft.put(MODEL, "instruments", [price], "")
    else:
        reason = "Output is a quantity. Without input prices, constant returns identify the model."
        draft.put(MODEL, "method", "fgt", reason)


def _for_revenue(amounts: Amounts, roles: Roles, draft: Draft) -> None:
    """No method is safe on sales alone, so they are tried, in the order of their claim to be."""
    options: dict[str, dict[str, Any]] = {"kmt": {}, "fgt": {}}
    reasons = {
        "kmt": "It is made for sales without prices, and assumes constant returns.",
        "fgt": "It assumes constant returns, and takes sales for output.",
        "cost-share": "It takes each elasticity to be the input's share of total cost.",
    }
    wages, capital = amounts.flow("wages").nominal, amounts.flow("capital").nominal
    if roles.flexible.column in amounts.sample.named("cogs", "opex"):
        in_cogs = roles.flexible.column in amounts.sample.named("cogs")
        wages = amounts.flow("overhead").nominal if in_cogs else None
    costs = {wages.column: 1.0} if wages and wages.known and wages != roles.spending else {}
    capital = capital or roles.fixed[-1]
    costs[capital.column] = USER_COST
    options["cost-share"] = {"fixed": list(costs), "user_cost": costs}

    method, verdicts = first_credible(amounts.sample, amounts.keys, draft.tables(), options)
    draft.put(MODEL, "method", method, f"{reasons[method]} {verdicts}".strip())
    if method == "cost-share":
        draft.put(MODEL, "fixed", list(costs), "The other costs, and the capital stock.")
        reason = f"Capital is assumed to cost {USER_COST:.0%} of its value a year. Put in your own."
        draft.put(MODEL, "user_cost", costs, reason)
        if len(costs) < len(roles.fixed):
            draft.notes.append("The file has no wage bill, so cost shares overstate the markups.")
    draft.notes.append(REVENUE_ONLY)
