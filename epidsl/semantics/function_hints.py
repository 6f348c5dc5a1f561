"""What to write in place of a function that the language lacks. No hint changes the meaning."""

from __future__ import annotations

import math
import statistics

import numpy

from epidsl.errors import nearest
from epidsl.functions import FUNCTIONS

_NAMES = [*FUNCTIONS, "sum", "prod", "conv", "first", "last", "incidence"]
_SPELLINGS = {
    **{f.mathml: name for name, f in FUNCTIONS.items() if f.mathml not in FUNCTIONS},
    **{f.numpy: name for name, f in FUNCTIONS.items() if f.numpy not in FUNCTIONS},
    **{"pow": "^", "power": "^", "ifelse": "if c then a else b", "product": "prod"},
    **{"pmin": "min", "pmax": "max", "fabs": "abs"},
}
_FORMULAS = {
    "log2": "log(x) / log(2)",
    "log1p": "log(1 + x)",
    "expm1": "exp(x) - 1",
    "exp2": "2^x",
    "exp10": "10^x",
    "sqr": "x^2",
    "square": "x^2",
    "cbrt": "x^(1/3)",
    "hypot": "sqrt(x^2 + y^2)",
    "asinh": "log(x + sqrt(x^2 + 1))",
    "acosh": "log(x + sqrt(x^2 - 1))",
    "atanh": "log((1 + x) / (1 - x)) / 2",
    "logit": "log(x / (1 - x))",
    **dict.fromkeys(["expit", "logistic", "sigmoid", "plogis"], "1 / (1 + exp(-x))"),
    **dict.fromkeys(["sign", "sgn"], "(x > 0) - (x < 0)"),
    **{name: f"1 / {own}(x)" for name, own in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    **{
        name: f"1 / {own}(x)"
        for name, own in (("sech", "cosh"), ("csch", "sinh"), ("coth", "tanh"))
    },
}


def unknown_function_hint(name: str) -> str:
    word = name.casefold()
    if formula := _FORMULAS.get(word.replace("arc", "a")):
        return f"write it out, as `{formula}`"
    near = word if word in _NAMES else _SPELLINGS.get(word)
    if near is None and not any(hasattr(library, word) for library in (math, numpy, statistics)):
        near = nearest(name, _NAMES)
        # `sind`, `logn` and `cummax` add to a name, and are other functions.
        near = None if near and (near in word or len(word) > len(near) + 1) else near
    return f"did you mean `{near}`?" if near else f"the functions are {', '.join(FUNCTIONS)}"
