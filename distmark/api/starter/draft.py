"""A job in the making, in which every line carries its reason."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from distmark.spec.file import GAP

SHOWN = 12
"""Candidates listed for a gap."""
_ORDER = ("panel", "prepare", "models", "pooling", "bootstrap")


@dataclass(frozen=True)
class Line:
    value: Any
    reason: str

    @property
    def is_gap(self) -> bool:
        return GAP in str(self.value)


@dataclass
class Draft:
    sections: dict[str, dict[str, Line]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def put(self, section: str, key: str, value: Any, reason: str) -> None:
        self.sections.setdefault(section, {})[key] = Line(value, reason)

    def lines(self) -> Iterator[tuple[str, str, Line]]:
        for section in sorted(self.sections, key=lambda name: _ORDER.index(name.split(".")[0])):
            for key, line in self.sections[section].items():
                yield section, key, line

    @property
    def gaps(self) -> list[str]:
        return [f"{section}.{key}" for section, key, line in self.lines() if line.is_gap]

    def tables(self) -> dict[str, Any]:
        """The job as nested dicts."""
        tables: dict[str, Any] = {}
        for section, key, line in self.lines():
            table = tables
            for name in section.split("."):
                table = table.setdefault(name, {})
            table[key] = line.value
        return tables

    def toml(self) -> str:
        rows = _wrapped(
            "Written by distmark init. Each comment says why its line was chosen.", "# "
        )
        for note in self.notes:
            rows += ["#", *_wrapped(note, "# ")]
        last = None
        for section, key, line in self.lines():
            if section != last:
                rows += ["", f"[{section}]"]
            last = section
            rows += _wrapped(f"FILL IN: {line.reason}" if line.is_gap else line.reason, "# ")
            rows.append(f"{_key(key)} = {_toml(line.value)}")
        return "\n".join(rows) + "\n"

    def explained(self) -> str:
        """Each guess with its reason, for the terminal."""
        rows = []
        for section, key, line in self.lines():
            if line.reason:
                shown = f"{section}.{key}" if section.startswith("prepare.") else key
                guess = f"{'?' if line.is_gap else ' '} {shown} = {_toml(line.value)}"
                reason = _wrapped(line.reason, " " * 38)
                if len(guess) < 38:
                    guess += reason.pop(0)[len(guess) :]
                rows += [guess, *reason]
        for note in self.notes:
            rows += ["", *_wrapped(note, "")]
        return "\n".join(rows)


def listed(candidates: Sequence[str]) -> str:
    if not candidates:
        return "No column looks like one."
    more = f" and {len(candidates) - SHOWN} more" if len(candidates) > SHOWN else ""
    return f"Candidates: {', '.join(candidates[:SHOWN])}{more}."


def _wrapped(text: str, indent: str) -> list[str]:
    printable = "".join(char if char.isprintable() else " " for char in text)
    return textwrap.wrap(
        printable, 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _toml(value: Any) -> str:
    """On one line, which a TOML library does not offer for tables and lists."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False)
