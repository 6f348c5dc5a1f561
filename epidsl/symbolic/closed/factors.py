"""The factors of an equation that hold an unknown. The others are not 0 in general."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from epidsl.symbolic.closed.polynomials import factored, general_point, specialised


class Factors:
    """The first `count` of the ring's symbols are the unknowns."""

    def __init__(self, ring: Any, count: int, *, bounded: bool) -> None:
        self.ring, self.count, self._bounded = ring, count, bounded
        self._irreducible: dict[Any, None] = {}
        """Those met so far. What elimination brings in as a factor is mostly one of them."""
        self._known: dict[Any, list[Any]] = {}
        self._unknowns: dict[Any, tuple[int, ...]] = {}

    def of(self, poly: Any) -> list[Any]:
        """Distinct and irreducible, the shortest first."""
        if poly not in self._known:
            found = dict.fromkeys(self._find(poly)) if self.unknowns(poly) else {}
            self._known[poly] = sorted(found, key=len)
            self._known |= {factor: [factor] for factor in found}
        return self._known[poly]

    def product(self, factors: list[Any]) -> Any:
        product = self.ring.one
        for factor in factors:
            product *= factor
        self._known[product] = factors
        return product

    def is_zero(self, poly: Any) -> bool:
        return not poly

    def unknowns(self, poly: Any) -> tuple[int, ...]:
        if poly not in self._unknowns:
            degrees = poly.degrees()[: self.count]
            self._unknowns[poly] = tuple(k for k, degree in enumerate(degrees) if degree > 0)
        return self._unknowns[poly]

    def _find(self, poly: Any) -> list[Any]:
        return [factor for factor in self._powers(poly) if self.unknowns(factor)]

    def _powers(self, poly: Any) -> Mapping[Any, int]:
        powers = factored(poly, self._irreducible, bounded=self._bounded).powers
        self._irreducible |= dict.fromkeys(powers)
        return powers


class LumpedFactors(Factors):
    """Where symbols stand for sums of parameters, as a paper's k₁ does for γ + μ + δ.

    That keeps polynomials short, but hides what cancels. So each is also read with integers in
    general position for the parameters, which shows where it is 0, factors, or repeats another.
    """

    def __init__(self, ring: Any, count: int, lumps: Mapping[Any, Any], *, bounded: bool) -> None:
        super().__init__(ring, count, bounded=bounded)
        sums = {ring.symbols.index(lump): ring(total) for lump, total in lumps.items()}
        point = dict(enumerate(general_point(ring.ngens - count), start=count))
        self._point = point | {k: specialised(total, point).LC for k, total in sums.items()}
        self._sums = sums
        self._readings: dict[Any, Any] = {}
        self._first_with_reading: dict[Any, Any] = {}

    def is_zero(self, poly: Any) -> bool:
        return not self._reading(poly)

    def _reading(self, poly: Any) -> Any:
        if poly not in self._readings:
            self._readings[poly] = specialised(poly, self._point)
        return self._readings[poly]

    def _find(self, poly: Any) -> list[Any]:
        found = []
        for factor in super()._find(self._without_zeros(poly)):
            factor = self._without_zeros(factor)
            if sum(self._powers(self._reading(factor)).values()) > 1:
                found += super()._find(self._unlumped(factor))
            elif self.unknowns(factor):
                found.append(factor)
        return [self._first_alike(factor) for factor in found]

    def _unlumped(self, poly: Any) -> Any:
        for position, total in self._sums.items():
            whole = self.ring.zero
            for power in range(poly.degree(position), -1, -1):
                whole = whole * total + poly.coeff_wrt(position, power)
            poly = whole
        return poly

    def _without_zeros(self, poly: Any) -> Any:
        shapes = {monomial[: self.count] for monomial in self._reading(poly)}
        return poly.new({m: weight for m, weight in poly.items() if m[: self.count] in shapes})

    def _first_alike(self, factor: Any) -> Any:
        reading = self._reading(factor).primitive()[1]
        return self._first_with_reading.setdefault(reading if reading.LC > 0 else -reading, factor)
