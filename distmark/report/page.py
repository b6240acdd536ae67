"""HTML, for the report and for notebooks. The templates escape every value."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup, escape

from distmark.report.table import Block, Table
from distmark.report.text import ABSENT, FIGURE, printable, with_minus
from distmark.report.verdict.answers import Verdict


def _typeset(entry: str) -> tuple[str, str]:
    """A table's number with proper minus signs, and its interval."""
    if entry == ABSENT:
        return "\N{EN DASH}", ""
    value, bracket, interval = with_minus(printable(entry), "\N{MINUS SIGN}").partition(" [")
    return value, bracket.strip() + interval


def _prose(text: str) -> Markup:
    """A sentence in which no line breaks between a figure and its interval."""
    return Markup(FIGURE.sub(r'<span class="figure">\g<0></span>', str(escape(printable(text)))))


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("distmark.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"text": printable, "typeset": _typeset, "prose": _prose}
    environment.tests["table"] = lambda block: isinstance(block, Table)
    environment.tests["verdict"] = lambda block: isinstance(block, Verdict)
    return environment


def report_page(**context: Any) -> str:
    return _templates().get_template("report.html").render(context)


def notebook_view(blocks: Iterable[Block | Verdict]) -> str:
    return _templates().get_template("notebook.html").render(blocks=filter(None, blocks))
