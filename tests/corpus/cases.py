"""Every model of the corpus, with what is true of it.

The structures are well known ones from the literature, and the parameter values are illustrative.
To add a model, put its file in models/ and a derivation of the same name in one of the families.
"""

from corpus import direct, ecology, immunity, nonlinear, strains, structured, vectors, within_host
from corpus.truth import Case

_FAMILIES = [direct, ecology, immunity, nonlinear, strains, structured, vectors, within_host]

CASES = [each for family in _FAMILIES for each in vars(family).values() if isinstance(each, Case)]
