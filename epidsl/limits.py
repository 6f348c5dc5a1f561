"""Limits on what a model may ask for. Each is far above real use, and `docs/limits.md` lists it."""

MODEL_BYTES = 2_000_000
TABLE_BYTES = 50_000_000
TABLE_CELLS = 4_000_000
XML_ELEMENTS = 2_000_000
"""In one part of a workbook, such as a sheet. A cell with a value is two."""

BRACKETS = 200
NESTING = 1_000
"""Operations inside one another, as in a long chain of `else if`."""
ERRORS = 100

VARIABLES = 12
"""Index variables in one statement; Python allows only twenty nested loops."""
FLOWS = 20_000
STATES = 20_000_000
NUMBERS = 200_000_000
"""In all parameters and lets together."""
WORK = 10_000_000_000
"""Turns of one statement's loops."""

TIMES = 10_000_000
OUTPUT_NUMBERS = 1_000_000_000
FIRINGS = 100_000
SWITCHES = 200_000
