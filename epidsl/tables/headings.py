"""What a column's heading says about it, in the languages of the larger health agencies."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Literal

from epidsl.errors import skeleton
from epidsl.tables.table import Row, Table

Unit = Literal["day", "week", "month", "year"]

_WEEK = r"weeks?|woche|semaine|semana|settimana|vecka|viikko|tydzien|\b(wk|kw|se|ew|uke|uge)\b"
_MONTH = r"months?|monat|maand|\b(mois|mes|mese)\b"
_YEAR = r"years?|jahr|jaar|annee|\b(yr|ano|anio|anno|rok)\b"
_DAY = r"date|datum|fecha|\b(days?|data|dia|jour|tag|giorno|dag)\b"
_BEGINS = r"begin|commenc|start|debut|inicio|anfang|\bini\b|\bof$"
_ENDS = r"ending|\bend(s|ed)?\b|weekend(?=date)|\bfin\b|ende\b"
# After the unit, as in "week number"; anything else makes it a quantity, as in "weekly cases".
_AFTER = r"( ?(no|nr|num|number|of year|year|id|epidemiologica|epi|iso|mmwr|code|label))*$"
_LABEL_WORD = re.compile(
    "name|label|level|id|code|group|age|band|class|category|sex|town|city|village|region|county|"
    "state|country|district|area|place|province|department|dept|municipality|location|patch"
)
_ROW_NUMBERS = re.compile(
    r"(?i)|unnamed: \d+|(?-i:X)(\.\d)?|\.\.\.1|index|id|#|no\.?|rows?([ ._]?\w+)?"
)
_WHOLE = re.compile(r"0|[1-9][0-9]{0,8}")


def _words(heading: str) -> str:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[^\W_]+", skeleton(re.sub(r"\(.*?\)", "", apart) or apart)))


def unit_of(heading: str) -> Unit | None:
    """What the column counts or names: `year_week` has weeks, and `WeekEnding` has days."""
    words = _words(heading)
    if re.search(r"\bper\b|\bage\b", words):
        return None
    if side_of(heading) or re.search(_DAY, words.replace("update", "")):
        return "day"
    units: dict[Unit, str] = {"week": _WEEK, "month": _MONTH, "year": _YEAR}
    return next(
        (unit for unit, form in units.items() if re.search(f"({form}){_AFTER}", words)), None
    )


def is_time_heading(heading: str) -> bool:
    return unit_of(heading) is not None or _words(heading) in ("t", "time", "times")


def side_of(heading: str) -> Literal["start", "end"] | None:
    """Which end of a week or a month its dates are, if the heading says."""
    words = _words(heading)
    if re.fullmatch(r"w ?c|w b|(date )?(start|begin)( ?date)?", words):
        return "start"
    if not re.search(rf"{_WEEK}|{_MONTH}|period|interval", words):
        return "end" if re.fullmatch(r"w e|(date )?end( ?date)?", words) else None
    return "start" if re.search(_BEGINS, words) else "end" if re.search(_ENDS, words) else None


def weeks_of(heading: str) -> Literal["iso", "mmwr", "either"] | None:
    """An "epidemiological week" starts on Sunday in some countries, and on Monday in others."""
    words = _words(heading)
    if "mmwr" in words or "cdc" in words:
        return "mmwr"
    return "iso" if "iso" in words else "either" if re.search(r"\bepi|^(se|ew)$", words) else None


def heads_labels(heading: str, indices: Iterable[str]) -> bool:
    """Whether it has only words such as "Age group", or the names of these indices."""
    own = {
        word + plural for index in indices for word in _words(index).split() for plural in ("", "s")
    }
    words = _words(heading).split()
    return bool(words) and all(word in own or _LABEL_WORD.fullmatch(word) for word in words)


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2... or 1, 2, 3..., but for an empty one beside a total."""
    filled = [cell for cell in cells if cell]
    first = 0 if filled[:1] == ["0"] else 1
    return bool(filled) and all(cell == str(k) for k, cell in enumerate(filled, first))


def row_numbers(table: Table, rows: Sequence[Row]) -> range:
    """The first columns, if they may be the row numbers that R and pandas write.

    Those of a subset have gaps, so any whole numbers will do where no heading is written.
    """
    count = 0
    for heading in table.rows[0].cells[:-1]:
        cells = [row.cells[count] for row in rows] if _ROW_NUMBERS.fullmatch(heading) else []
        is_unnamed = not heading or heading.startswith("Unnamed")
        are_whole = any(cells) and all(_WHOLE.fullmatch(cell) for cell in cells if cell)
        if not (are_whole if is_unnamed else counts_rows(cells)):
            break
        count += 1
    return range(count)
