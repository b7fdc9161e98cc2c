"""All that the likelihood needs of the rows: a few numbers per group, and one triangle for the rest."""

from dataclasses import dataclass, replace

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.progress import counted
from emstats.formula.grouping import Grouping
from emstats.inference.basis import triangular_factor

# A random term adds nothing in a group if this little of it is left by the terms before it.
_NEGLIGIBLE = 1e-9
# And a combination of columns has no rest if this little of it is left by Z.
_ROUNDING = 1e-12


def triangle(matrix: Array) -> Array:
    """R of the QR decomposition of a matrix laid out (columns, rows)."""
    return triangular_factor(Blocks([matrix]), np.asarray)


@dataclass(frozen=True)
class GroupStatistics:
    """Each group's [X y], split by Z = QR into its part along Z and the rest. Groups are the last axis.

    `design` is R and `between` is Q'[X y]. Both have zero rows where a group's Z lacks full rank.
    `within` is a factor W of the cross-products W'W of the rest, over all groups. The `rest` itself,
    sorted by group, is read only by sandwiches and the bootstrap, after multiplying by `basis`.
    """

    design: Array
    between: Array
    within: Array
    sizes: Array
    rest: Array
    basis: Array

    @classmethod
    def of(cls, random: Array, fixed: Array, y: Array, grouping: Grouping) -> "GroupStatistics":
        """Modified Gram-Schmidt in all groups at once. Differences of sums of squares would cancel."""
        q, starts = len(random), grouping.starts
        sizes = np.diff(starts, append=len(y))
        columns = np.vstack([random, fixed, y]).take(grouping.order, axis=1)
        least = _NEGLIGIBLE * np.sqrt(np.add.reduceat((columns[:q] ** 2).sum(axis=0), starts))
        parts = np.zeros((q, len(columns), len(starts)))
        for j in counted(range(q)):
            length = np.sqrt(np.add.reduceat(columns[j] ** 2, starts))
            unit = columns[j] / np.repeat(np.where(length > least, length, np.inf), sizes)
            for k in range(j, len(columns)):
                parts[j, k] = np.add.reduceat(unit * columns[k], starts)
                columns[k] -= unit * np.repeat(parts[j, k], sizes)
        rest = columns[q:]
        return cls(parts[:, :q], parts[:, q:], triangle(rest), sizes, rest, np.eye(len(rest)))

    @property
    def n_rows(self) -> int:
        return int(self.sizes.sum())

    @property
    def within_df(self) -> int:
        """The rows that are left when every group has been fitted its own effects."""
        return self.n_rows - int(np.count_nonzero(np.diagonal(self.design)))

    @property
    def grams(self) -> Array:
        """Z'Z of each group."""
        return np.einsum("kim,kjm->ijm", self.design, self.design)

    def in_basis(self, random: Array, basis: Array) -> "GroupStatistics":
        """The statistics of Z @ random and [X y] @ basis."""
        return replace(
            self,
            design=random.T @ self.design,
            between=basis.T @ self.between,
            within=self.within @ basis,
            basis=self.basis @ basis,
        )

    def take(self, groups: Array) -> "GroupStatistics":
        """The statistics of the groups at these positions, which may repeat."""
        sizes = self.sizes[groups]
        shifts = np.cumsum(self.sizes)[groups] - np.cumsum(sizes)
        rest = self.rest.take(np.arange(sizes.sum()) + np.repeat(shifts, sizes), axis=1)
        design, between = self.design.take(groups, axis=2), self.between.take(groups, axis=2)
        return GroupStatistics(design, between, triangle(rest) @ self.basis, sizes, rest, self.basis)

    def within_grams(self) -> tuple[Array, Array]:
        """A, (rank, columns), and each group's packed G: the rest has the cross-products A'G A there.

        The rank is low, since nothing is left of a column that Z spans in each group. A wild group must
        not cost the others their digits, so y is mixed with no other column, and groups count alike in A.
        """
        rest, starts = self.basis.T @ self.rest, np.cumsum(self.sizes) - self.sizes
        squares = np.add.reduceat(rest[:-1] ** 2, starts, axis=1) + (self.between[:, :-1] ** 2).sum(axis=0)
        totals = squares.sum(axis=0) + 1e-300
        lengths = np.sqrt((squares / totals).sum(axis=1)) + 1e-300
        _, values, axes = np.linalg.svd(
            triangle(rest[:-1] / np.repeat(np.sqrt(totals), self.sizes)) / lengths
        )
        axes = axes[values > _ROUNDING]
        reduced, factor = np.vstack([(axes / lengths) @ rest[:-1], rest[-1]]), np.pad(axes * lengths, (0, 1))
        factor[-1, -1] = 1
        grams, end = np.empty((len(reduced) * (len(reduced) + 1) // 2, len(starts))), 0
        for j, row in enumerate(counted(reduced)):
            own = slice(end, end := end + len(reduced) - j)
            np.add.reduceat(row * reduced[j:], starts, axis=1, out=grams[own])
        return factor, grams

    def within_products(self, left: Array, right: Array) -> Array:
        """Each group's sums of products of the rest's combinations `left` and `right`, column by column."""
        products = ((self.basis @ left).T @ self.rest) * ((self.basis @ right).T @ self.rest)
        return np.add.reduceat(products, np.cumsum(self.sizes) - self.sizes, axis=1)
