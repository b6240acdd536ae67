"""What a column's name, or failing that its label, says that it holds."""

import difflib
import re
import unicodedata
from dataclasses import dataclass, replace

PHRASES = {
    "firm": "firm, company, enterprise, plant, establishment, business, unit, entity, panel id, id,"
    " identifier, firma, empresa, entreprise, impresa, unternehmen, siren, orgnr, vat, ein, permno,"
    " isin, cusip, lbdnum, gvkey, bvdid, bvd id, bvd id number, bvdidnumber, idnr",
    "year": "year, yr, fiscal year, financial year, fy, period, wave, time, t, anno, ano, anio,"
    " annee, jahr, jaar, fyear, fyearq, closdate year",
    "date": "date, year end, closing date, datadate, closdate, datafqtr, datacqtr, quarter",
    "industry": "industry, ind, sector, activity, branch, division, nace, naics, sic, isic, anzsic,"
    " ateco, naf, cnae, wz, sbi, sni, nic, secteur, settore, branche, naceprimcode, nacepcod,"
    " naicscorecode, ussiccorecode, sich, naicsh",
    "weight": "weight, wt, wgt, pweight, sampling weight, sample weight, survey weight,"
    " grossing factor, expansion factor",
    "revenue": "revenue, rev, sale, turnover, operating revenue, shipment, receipt, umsatz, omzet,"
    " chiffre affaire, chiffre d affaire, fatturato, ricavi, venta, venda, revt, opre, turn, tvs,"
    " saleq",
    "output": "output, gross output, production, y, quantity, qty, q, unit sold, quantity sold",
    "value added": "value added, added value, va, gva, av, valeur ajoutee, valore aggiunto",
    "materials": "material, raw material, intermediate, intermediate input, purchase, mat, m,"
    " intermediate consumption, intermediate good, input, materialaufwand, vorleistungen, achat,"
    " materie prime, insumo, materiale, compra, mate",
    "cogs": "cogs, cost of good sold, cost of sale, cost of good, variable cost, cogsq",
    "opex": "opex, operating expense, operating cost, xopr",
    "overhead": "sga, sg a, overhead, selling general administrative, xsga, xsgaq",
    "labour": "labour, labor, employee, employment, emp, empl, worker, headcount, staff, fte, hour,"
    " person employed, workforce, l, n, beschaftigte, effectif, addetti, empleado, empleo",
    "wages": "wage, wage bill, wagebill, payroll, salary, salarie, compensation, cost of employee,"
    " personnel, personalaufwand, remuneration, staf, xlr",
    "capital": "capital, capital stock, fixed asset, tangible asset, tangible fixed asset, ppe, k,"
    " fixed capital, machinery, plant machinery, plant equipment, property plant equipment, cap,"
    " tangible, sachanlagen, immobilisation, inmovilizado, ppegt, ppent, tfas, fias, ppegtq,"
    " ppentq",
    "assets": "asset, toas",
    "other": "investment, capex, inventory, profit, tax, export, import, depreciation, debt, age,"
    " intangible, working capital, share capital, current asset, equity, region, state, province,"
    " city, county, country, zip, postcode, location, owner, ownership, legal, size, founded,"
    " birth, exit, entry, energy, electricity, fuel, productivity, tfp, markup, margin, growth,"
    " lag, per, rate, ratio, dummy, flag, status, delta, change, intensity, average, mean, skilled,"
    " unskilled, hourly, foreign, domestic, interest, parent, true",
}
"""Phrases in the singular. Where two columns match equally well, the earlier phrase may decide."""

ORDERED = ["fyear", "year", "gvkey", "bvdid", "sale", "revt", "opre", "turn", "ppegt", "ppent"]
ORDERED += ["tfas", "fias", "naics", "sic", "naicsh", "sich"]
"""Compustat's and Orbis's near twins, each before the one to which it is preferred."""

MARKS = {
    "real": "real, deflated, defl, constant, volume, vol, physical",
    "nominal": "nominal, nom, current, cost, expense, expenditure, exp, spending, spend,"
    " bill, value",
    "log": "log, ln, lg",
    "price": "price, deflator, ppi, cpi, index",
    "share": "share",
    "plain": "total, tot, net, gross, annual, of, and, the, in, on, number, num, no, nr, code, th,"
    " eur, usd, gbp, lcu, thousand, million, mil, book, primary, core, main, digit, d, name, var",
}
_UNITS = re.compile(r"\(.*|\brev\.? ?2\b", re.I)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def _split(table: dict[str, str]) -> dict[tuple[str, ...], str]:
    return {tuple(part.split()): key for key, text in table.items() for part in text.split(",")}


_CONCEPT, _MARK = _split(PHRASES), _split(MARKS)
_KNOWN = {word for phrase in (*_CONCEPT, *_MARK) for word in phrase}
_JOINED = {"".join(phrase): phrase for phrase in (*_CONCEPT, *_MARK)}
_LONG = sorted(word for word in _KNOWN if len(word) > 5)
_PREFIXES = {"l": "log", "r": "real"}


@dataclass(frozen=True)
class Meaning:
    concept: str | None = None
    """A key of `PHRASES`."""
    marks: frozenset[str] = frozenset()
    """Keys of `MARKS`."""
    doubt: int = 0
    """0 where every word of the name is understood; more with strange words, or from a label."""
    reason: str = ""


def meaning(name: str, label: str | None = None) -> Meaning:
    named = _read(name, "its name says so", 0)
    if not label:
        return named
    # A label's bracket names units and base years, as in "(deflator 1991 prices)".
    labelled = _read(label, f"it is labelled {label!r}", 2)
    if named.concept == labelled.concept:
        return Meaning(named.concept, named.marks | labelled.marks, 0, named.reason)
    if named.concept is None or (named.doubt and labelled.concept):
        return labelled
    return replace(named, marks=named.marks | (labelled.marks & {"real", "log"}))


def preference(name: str) -> int:
    folded = name.lower()
    return ORDERED.index(folded) if folded in ORDERED else len(ORDERED)


def _read(text: str, reason: str, doubt: int) -> Meaning:
    words = _words(text)
    concepts, marks, strange = [], set(), 0
    while words:
        size = next((n for n in (4, 3, 2, 1) if tuple(words[:n]) in _CONCEPT), 0)
        if size:
            concepts.append((_CONCEPT[tuple(words[:size])], len("".join(words[:size]))))
        elif (words[0],) in _MARK:
            marks.add(_MARK[words[0],])
        else:
            strange += 1
        words = words[size or 1 :]
    # A textbook symbol such as k counts only where it is the whole name.
    if strange or any(letters > 1 for _, letters in concepts):
        concepts = [found for found in concepts if found[1] > 1]
    kinds = [kind for kind, _ in concepts]
    if re.search("input", text, re.I) and {"labour", "capital"} & set(kinds):
        kinds = [kind for kind in kinds if kind != "materials"]  # As in "capital input".
    concept = _leading(kinds)
    if concept == "labour" and "nominal" in marks:
        concept = "wages"
    if concept == "capital" and re.search(r"cost|expen|exp\b", text, re.I) and not doubt:
        concept = "other"
    if concept and concept != "other" and all(letters == 1 for _, letters in concepts):
        reason, strange = f"it is the usual symbol for {concept}", 1
    return Meaning(concept, frozenset(marks), doubt + min(strange, 1), reason)


def _leading(kinds: list[str]) -> str | None:
    """The concept of a name that holds several, as "sector_id" or "production workers" do."""
    order = ["other", "industry", "date", "value added", "weight", "wages", "labour", "cogs"]
    order += ["opex", "overhead", "materials", "capital", "assets", "revenue", "output", "year"]
    return next((kind for kind in (*order, "firm") if kind in kinds), None)


def _words(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    if len(plain.split()) > 1:
        plain = _UNITS.sub(" ", plain)
    whole = re.sub("[^a-z]", "", plain.lower())
    pieces = [whole] if whole in _JOINED else _WORD.findall(plain)
    return [word for piece in pieces for word in _unjoined(piece.lower())]


def _unjoined(word: str) -> tuple[str, ...]:
    """Read firmid as firm and id, and lnsales as ln and sale."""
    if known := _known(word):
        return known
    for cut in range(1, len(word)):
        head, tail = word[:cut], _known(word[cut:])
        if tail and cut == 1 and head in _PREFIXES and len(word) > 3:
            return (_PREFIXES[head], *tail)
        if tail and cut > 1 and _known(head) and (len(word) - cut > 1 or head in ("ln", "log")):
            return (*_known(head), *tail)
    misspelt = difflib.get_close_matches(word, _LONG, 1, 0.9) if len(word) > 4 else []
    return tuple(misspelt) or (word,)


def _known(word: str) -> tuple[str, ...]:
    for form in (word, word.removesuffix("s") if len(word) > 3 else word):
        if form in _KNOWN:
            return (form,)
        if form in _JOINED:
            return _JOINED[form]
    return ()
