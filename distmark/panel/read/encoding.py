"""Finding out how a text file is encoded."""

import codecs
import re
from collections.abc import Iterable

from distmark.panel.read.request import fold

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_OTHERS = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874")
_OTHERS_WIDE = ("cp932", "gb18030", "cp949", "cp950")
_RARE = ("cp850", "mac_roman")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def is_utf8(content: bytes) -> bool:
    """True also where the last character is cut off."""
    try:
        return content.isascii() or bool(codecs.utf_8_decode(content, "strict", False))
    except UnicodeDecodeError:
        return False


def guess_code_page(content: bytes, names: Iterable[str]) -> str:
    """A code page in which the job's column names appear, or else the likeliest one."""
    lines = [line for line in content.splitlines() if not line.isascii()][:500]
    sample = b"\n".join(lines)
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) > 5 * as_utf8.count("\ufffd"):
        return "utf-8"  # With a stray byte.
    if telling := [fold(name) for name in names if not name.isascii()]:
        for page in (_WESTERN, *_OTHERS, *_OTHERS_WIDE, *_RARE):
            text = fold(sample.decode(page, errors="replace"))
            if all(name in text for name in telling):
                return page
    # Accents stand alone among plain letters, and statistics cannot tell their code pages apart.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 2 * len(runs):
        return _WESTERN
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff ]*", sample))
    best = from_bytes(words, cp_isolation=[_WESTERN, *_OTHERS, *_OTHERS_WIDE]).best()
    return best.encoding if best else _WESTERN
