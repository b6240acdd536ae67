"""Run the tutorial as it is written, and put what it prints into the page.

python -m benchmarks.tutorial

A `python` block is executed, each line of an `sh` block is a distmark command, and a `toml` block
is added to job.toml. A `text` block shows what the last of those printed. After a comment such as
<!-- from START to END -->, it shows the lines from the one that starts with START until END.
"""

import io
import os
import re
import shlex
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

from distmark.cli import app

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
WIDTH = "100"
BLOCK = re.compile(
    r"(?:^<!-- from (?P<start>[^\n]+?)(?: to (?P<end>[^\n]+))? -->\n)?"
    r"^```(?P<kind>\w+)\n(?P<code>.*?)^```$",
    re.S | re.M,
)


def refreshed(page: str, folder: Path) -> str:
    """The page with today's output. Its files are left in `folder`."""
    names: dict[str, object] = {}
    printed = ""

    def follow(block: re.Match[str]) -> str:
        nonlocal printed
        if block["kind"] == "text":
            shown = _excerpt(printed, block["start"], block["end"])
            return block[0][: block.start("code") - block.start()] + shown + "\n```"
        with redirect_stdout(io.StringIO()) as output:
            _run(block["kind"], block["code"], names)
        printed = output.getvalue()
        return block[0]

    with chdir(folder), mock.patch.dict(os.environ, COLUMNS=WIDTH):
        return BLOCK.sub(follow, page)


def _run(kind: str, code: str, names: dict[str, object]) -> None:
    if kind == "python":
        exec(code, names)
    elif kind == "toml":
        with Path("job.toml").open("a", encoding="utf-8") as job:
            job.write(f"\n{code}")
    elif kind == "sh":
        for line in code.splitlines():
            if app(shlex.split(line, comments=True)[1:], standalone_mode=False):
                raise RuntimeError(f"The tutorial's command failed: {line}")


def _excerpt(printed: str, start: str | None, end: str | None) -> str:
    lines = [line.rstrip() for line in printed.splitlines()]

    def place(words: str, after: int) -> int:
        for number in range(after, len(lines)):
            if lines[number].lstrip().startswith(words):
                return number
        raise ValueError(f"The tutorial looks for a line that starts with {words!r} in:\n{printed}")

    first = place(start, 0) if start else 0
    return "\n".join(lines[first : place(end, first + 1) if end else None]).strip("\n")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        PAGE.write_text(refreshed(PAGE.read_text("utf-8"), Path(folder)), "utf-8")
    print(f"Rewrote the output in {PAGE}. Check that the text beside it still holds.")


if __name__ == "__main__":
    main()
