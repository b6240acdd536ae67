"""Reading a job file."""

import codecs
import os
import re
import tomllib
from pathlib import Path, PureWindowsPath
from typing import Any

from distmark.errors import JobError
from distmark.spec.base import Spec
from distmark.spec.job import Job, parse_job
from distmark.spec.panel import FileSpec

_PATH = re.compile(r'(\bpath\s*=\s*")([^"\n]*\\[^"\n]*)(?=")')
_PROPER_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")
_TYPOGRAPHY = re.compile("[\u2018\u2019\u201c\u201d\u201e\u00a0]")


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read a job file. Paths in it are relative to its folder, and come back absolute."""
    return _anchor(parse_job(read_tables(path), str(path)), Path(path).resolve().parent)


def read_tables(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a TOML file, however an editor saved it."""
    file = Path(path)
    try:
        content = file.read_bytes()
    except OSError as error:
        raise JobError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    return _tables(_decode(content, file), file)


def _decode(content: bytes, file: Path) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # A legacy code page. A name that this guess gets wrong is not found, and so is reported.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise JobError(f"{file} is not a TOML file. If it is, save it as UTF-8.")
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff"))


def _tables(text: str, file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_PATH.sub(_keep_backslashes, text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        remedy = 'Each line is a [section] or key = value, with text in quotes: firm = "id".'
        if _TYPOGRAPHY.search(line):
            remedy = "Retype its curly quotes or no-break spaces as plain ones."
        shown = f" The line is: {line}" if line else ""
        raise JobError(f"{file} is not valid TOML: {error}.{shown}\n{remedy}") from None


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
    if isinstance(value, FileSpec) and value.path is not None:
        return value.model_copy(update={"path": _absolute(value.path, folder)})
    if isinstance(value, Spec):
        given = {key: _anchor(getattr(value, key), folder) for key in value.model_fields_set}
        return value.model_copy(update=given)
    return value


def _absolute(path: str, folder: Path) -> str:
    if "://" in path or PureWindowsPath(path).drive:
        return path
    return str(folder / os.path.expanduser(path.strip().replace("\\", "/")))
