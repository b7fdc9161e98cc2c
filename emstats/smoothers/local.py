"""Smoothers that fit a polynomial to the neighbours of each point.

They are evaluated at nodes and joined by lines. The nodes are the distinct values of the covariate,
or some hundreds of them if there are more; a row between two nodes is then shared between them.

References
----------
Cleveland (1979), Robust locally weighted regression and smoothing scatterplots, JASA 74.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from emstats._typing import Array
from emstats.errors import check_count
from emstats.records import saved
from emstats.smoothers.base import (
    Covariate,
    CurveSmoother,
    Linearization,
    Operator,
    check_between,
    square_root,
)
from emstats.smoothers.basis import Basis, spread, standardize
from emstats.smoothers.bias import posterior_square

MIN_SPAN = 0.01


@dataclass(frozen=True)
class Local(CurveSmoother):
    """Shared parts. `span` is the share of the rows in a neighbourhood."""

    span: float = 0.5
    _continues_sloping: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_between("span", self.span, MIN_SPAN, 1)

    def _basis(self, values: Array) -> Basis:
        origin, width, standard = standardize(values)
        nodes = standard[spread(standard, max(300, int(12 / self.span)))]
        inset = max(int(self.span * len(nodes) / 8), 1)
        return Basis.broken_line(
            origin, width, nodes, (inset, -1 - inset) if self._continues_sloping else None
        )

    @abstractmethod
    def _kernel(self, nodes: Array, counts: Array) -> Array:
        """The weight that the fit at each node (rows) gives to each node (columns)."""

    def _kernel_of(self, covariate: Covariate) -> Array:
        return covariate.cached(
            self, lambda: self._kernel(covariate.basis.line, covariate.counts @ covariate.design)
        )

    def _fit_locally(self, covariate: Covariate, weights: Array, degree: int) -> "LocalFit":
        return LocalFit(covariate, weights, self._kernel_of(covariate), degree)


@saved("loess", "span degree")
@dataclass(frozen=True)
class Loess(Local):
    """Local lines or parabolas on the nearest rows, under tricube weights."""

    name = "lo"
    degree: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("degree", self.degree, most=2)

    def _kernel(self, nodes: Array, counts: Array) -> Array:
        distances = np.abs(nodes - nodes[:, None])
        order = np.argsort(distances, axis=1)
        wanted = np.floor(self.span * counts.sum() + 1e-6)
        last = (np.cumsum(counts[order], axis=1) < wanted * (1 - 1e-9)).sum(axis=1)
        each = np.arange(len(nodes))
        # At least the nearest other node, which itself gets no weight.
        radius = distances[each, order[each, np.clip(last, 1, len(nodes) - 1)]]
        ratio = np.minimum(distances / radius[:, None], 1)
        weight = 1 - ratio * ratio * ratio
        return weight * weight * weight

    def weighted(self, covariate: Covariate, weights: Array) -> "LocalFit":
        return self._fit_locally(covariate, weights, self.degree)


@saved("running_lines", "span")
@dataclass(frozen=True)
class RunningLines(Local):
    """Least-squares lines on the rows within span / 2 in rank on either side."""

    name = "rl"
    is_jagged = True

    def _kernel(self, nodes: Array, counts: Array) -> Array:
        return rank_windows(counts, self.span)

    def weighted(self, covariate: Covariate, weights: Array) -> "LocalFit":
        return self._fit_locally(covariate, weights, 1)


def rank_windows(counts: Array, span: float) -> Array:
    """Which nodes (columns) are neighbours of each node. Tied rows are in or out together."""
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
    return np.abs(ranks - ranks[:, None]) <= span / 2 + 1e-10


class LocalFit(Operator):
    """A weighted polynomial fit around each node, as one matrix."""

    def __init__(self, covariate: Covariate, weights: Array, kernel: Array, degree: int) -> None:
        super().__init__(covariate, weights)
        nodes, mass = covariate.basis.line, self.gram.sum(axis=1)
        # A node's share of the rows sits at their mean, so that a straight line is reproduced exactly.
        places = np.divide(self.gram @ nodes, mass, out=nodes.copy(), where=mass > 0)
        self.gain = _local_gain(places - nodes[:, None], kernel, mass, degree)
        self.directions = self._without_trend(np.eye(len(nodes)), min(degree, 1))
        self.df = float((self.gain * (self.gram @ self.directions)).sum()) + min(degree, 1)

    def _smooth(self, sums: Array) -> Array:
        return self.directions @ (self.gain @ (sums @ self.directions))

    def linearization(self) -> Linearization:
        root = square_root(self.gram)
        curves = root @ self.directions
        smoother = curves @ self.gain @ curves.T
        # The directions that it reads or writes, less those that hold next to none of its variance.
        energy, vectors = np.linalg.eigh(smoother @ smoother.T + smoother.T @ smoother)
        minor = (np.cumsum(energy) < 2e-4 * energy.sum()) & (np.arange(len(energy))[::-1] >= 30)
        vectors = vectors[:, ~minor & (energy > 1e-12)]
        gain, scale = vectors.T @ smoother @ vectors, np.sqrt(np.diag(self.gram) + 1e-300)
        directions = np.linalg.lstsq(root / scale, vectors, rcond=None)[0] / scale[:, None]

        def bias(signal: Array) -> Array:
            """What this smoother misses of a spline that the rows support."""
            bends = vectors.T @ curves @ _kinks(self.covariate.basis.line)
            turn, lengths, _ = np.linalg.svd(bends, full_matrices=False)
            kept = lengths > 1e-13 * lengths.max(initial=0.0)
            missed = turn[:, kept] - gain @ turn[:, kept]
            square = posterior_square(signal @ turn[:, kept], -2 * np.log(lengths[kept]))[0]
            return missed @ square @ missed.T

        return Linearization(directions, gain, bias, [(0.4, 0 * gain), (0.6, gain)])


def _kinks(nodes: Array) -> Array:
    """Broken lines, one per column, whose combination by u has the roughness u'u."""
    inner, middle = nodes[1:-1], nodes[len(nodes) // 2]
    # Each rises away from the middle, so that a far outlier swamps no other.
    hinges = np.maximum((nodes[:, None] - inner) * np.where(inner < middle, -1, 1), 0)
    return hinges * np.sqrt((nodes[2:] - nodes[:-2]) / 2)


def _local_gain(offsets: Array, kernel: Array, mass: Array, degree: int) -> Array:
    """Each node's fit as weights on the nodes' sums, through polynomials orthogonal in its window."""
    weights, gain = kernel * mass, np.zeros(offsets.shape)
    polynomials: list[tuple[Array, Array, Array]] = []
    for power in range(degree + 1):
        values, at_node = offsets**power, np.full(len(mass), float(power == 0))
        size = (weights * values**2).sum(axis=1)
        for earlier, earlier_at_node, earlier_inverse in polynomials:
            share = (weights * values * earlier).sum(axis=1) * earlier_inverse
            values, at_node = values - share[:, None] * earlier, at_node - share * earlier_at_node
        square = (weights * values**2).sum(axis=1)
        # A window with too few distinct values takes a lower degree.
        inverse = np.divide(1.0, square, out=np.zeros_like(square), where=square > 1e-12 * size + 1e-290)
        polynomials.append((values, at_node, inverse))
        gain += (at_node * inverse)[:, None] * values
    return gain * kernel
