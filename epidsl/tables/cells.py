"""The text of one cell: how it is normalised, and what a Python value looks like as one."""

from __future__ import annotations

import functools
import re
import unicodedata
from datetime import datetime, timedelta

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))
_FOLDS = str.maketrans({" ": None, "_": None, "’": "'", **dict.fromkeys("‐‑‒–—−", "-")})
# What agencies, spreadsheets and statistics packages write where a number is withheld or unknown.
_PLACEHOLDER = re.compile(
    r"(?i)[-–—.…*†:?/_]+|[<>≤≥~]=? ?[\d., ]+|\d[\d., ]*(?:[*†‡]+|\(\w\)|\[\w\])|\[\w{1,3}\]"
    r"|\(\w{1,2}\)|n[./]?a\.?|n[./][dp]\.?|nan|null|none|<na>|#n/a|#[a-z/0]+[!?]|#{2,}"
    r"|supp(ressed|\.)?|withheld|redacted|censored|masked|missing|confidential"
    r"|not (available|reported|applicable|published)|no data|(less|fewer) than \d+"
)
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none"}


def normalised(text: str) -> str:
    """Composed accents, single spaces and no invisible marks, as every label and heading has."""
    if text.isascii():
        return text if text.isalnum() else " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


@functools.lru_cache(4096)
def folded(label: str) -> str:
    """Without case, spaces, underscores or kinds of dash, for where nothing matches exactly."""
    return unicodedata.normalize("NFKC", label).casefold().translate(_FOLDS)


def is_placeholder(cell: str) -> bool:
    """Whether it stands for a number that is suppressed or missing, as `<5` and `..` do."""
    return bool(_PLACEHOLDER.fullmatch(cell))


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def as_cell(value: object) -> str:
    """A date keeps the day and hour that it shows, whatever its time zone."""
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.replace(tzinfo=None).isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        value = value / timedelta(days=1)
    return (
        repr(float(value)).removesuffix(".0")
        if isinstance(value, float)
        else normalised(str(value))
    )
