"""Text from bytes, however an editor saved them."""

from __future__ import annotations

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class UndecodableError(ValueError):
    def __init__(self, reason: str, line: int = 1) -> None:
        super().__init__(reason)
        self.line = line


def decode(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a mark; failing those, Windows-1252."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UndecodableError("it is not valid UTF-8, UTF-16 or Windows-1252", line) from None
    if "\0" in text:
        raise UndecodableError("it is not a text file")
    return text


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if content.count(0) > len(content) / 10:
        return "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    # Where some of the file is UTF-8, reading all of it as Windows-1252 would garble that part.
    salvaged = content.decode("utf-8", "ignore")
    return "cp1252" if salvaged.isascii() and not content.isascii() else "utf-8"
