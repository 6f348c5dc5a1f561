"""The one reader of users' tables. Where a file can be read in two ways, it never guesses.

`reader` makes a `Table` of text cells from a CSV file or a workbook, and `frames` from a pandas
object. `filters` picks its rows. From that, `levels` reads an index, `layouts` a parameter,
`series` an input, and `cases` a fit's data. All four share the rules in `labels` and `totals`, and
the last two those in `time_columns`, `times`, `records` and `wide`.
"""
