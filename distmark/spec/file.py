"""Reading a job file."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from distmark.errors import JobError
from distmark.spec.base import Spec
from distmark.spec.job import Job, parse_job
from distmark.spec.panel import FileSpec

MAX_BYTES = 1 << 20
MAX_NESTING = 20
GAP = "???"
"""What `distmark init` writes where the user has to choose."""

_PATH = re.compile(r'(\bpath\s*=\s*")([^"\n]*\\[^"\n]*)(?=")')
_PROPER_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")
_LONG_KEY = re.compile(r"""(?m)(?:^|[{,])[ \t\[]*+(?:[\w"' \t-]++\.){100}""")
_TYPOGRAPHY = re.compile("[\u2018\u2019\u201c\u201d\u201e\u00a0]")


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read a job file. Paths in it are relative to its folder, and come back absolute."""
    folder = Path(path).resolve().parent
    job = _anchor(parse_job(read_tables(path), str(path)), folder)
    paths = {
        key: [_absolute(value, folder) if isinstance(value, str) else value for value in values]
        for key, values in job.sweep.items()
        if key.endswith(".path")
    }
    return job.model_copy(update={"sweep": job.sweep | paths}) if paths else job


def read_tables(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a TOML file, however an editor saved it."""
    file = Path(path)
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise JobError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise JobError(f"{file} is larger than 1 MB, the limit for a job file. Check the path.")
    text = _decode(content, file)
    tables = _tables(text, file)
    _refuse_gaps(tables, text, file)
    return tables


def _decode(content: bytes, file: Path) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # A legacy code page. A name that this guess gets wrong is not found, and so is reported.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise JobError(f"{file} is not a TOML file. If it is, save it as UTF-8.")
    text = re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff"))
    return re.sub(r"(?m)^```\w*$", "", text)  # The fence around a job copied from a manual.


def _tables(text: str, file: Path) -> dict[str, Any]:
    too_deep = JobError(
        f"{file} nests brackets or keys more than {MAX_NESTING} deep, which is the limit. "
        "No setting needs more than five levels."
    )
    if _LONG_KEY.search(text):  # Its cost grows with the square of its length.
        raise too_deep
    try:
        tables = tomllib.loads(_PATH.sub(_keep_backslashes, text))
        deepest = max((len(place) for place, _ in leaves(tables)), default=0)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        remedy = 'Each line is a [section] or key = value, with text in quotes: firm = "id".'
        if _TYPOGRAPHY.search(line):
            remedy = "Retype its curly quotes or no-break spaces as plain ones."
        shown = f" The line is: {line}" if line else ""
        raise JobError(f"{file} is not valid TOML: {error}.{shown}\n{remedy}") from None
    except ValueError:
        raise JobError(f"{file} holds a number of thousands of digits. Correct it.") from None
    if deepest > MAX_NESTING:
        raise too_deep
    return tables


def leaves(value: Any, place: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each value, with the keys and positions that lead to it."""
    if not value or not isinstance(value, dict | list):
        yield place, value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield from leaves(item, (*place, key))


def _refuse_gaps(tables: dict[str, Any], text: str, file: Path) -> None:
    places = [place for place, value in leaves(tables) if value == GAP or GAP in place]
    if places:
        keys = (".".join(key for key in place if isinstance(key, str)) for place in places)
        lines = [
            str(number)
            for number, line in enumerate(text.split("\n"), start=1)
            if GAP in line.partition("#")[0]
        ]
        raise JobError(
            f"{file} has gaps to fill: {', '.join(dict.fromkeys(keys))} (line {', '.join(lines)}). "
            f'Replace each "{GAP}" with a column; the comment above it lists candidates.'
        )


def _keep_backslashes(match: re.Match[str]) -> str:
    r"""In "data\new.csv" TOML would read a line break, where a Windows path is meant."""
    if "\\" in _PROPER_ESCAPE.sub("", match[2]):
        return match[1] + match[2].replace("\\", "\\\\")
    return match[0]


def _anchor(value: Any, folder: Path) -> Any:
    """A copy of a job, or of a part of one, with every file's path made absolute."""
    if isinstance(value, dict):
        return {key: _anchor(item, folder) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_anchor(item, folder) for item in value)
    if isinstance(value, Spec):
        given = {key: _anchor(getattr(value, key), folder) for key in value.model_fields_set}
        if isinstance(value, FileSpec) and value.path is not None:
            given["path"] = _absolute(value.path, folder)
        return value.model_copy(update=given)
    return value


def _absolute(path: str, folder: Path) -> str:
    if "://" in path or PureWindowsPath(path).drive:
        return path
    return str(folder / os.path.expanduser(path.strip().replace("\\", "/")))
