"""Means and covariances by name, and their relation to the free parameters of a structure.

There are more entries than free parameters. Matrices off the structure are read as their projection
onto it, which is smooth, so the log-likelihood has exact derivatives in every entry.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import DataError
from emstats.inference.basis import invert_triangular
from emstats.inference.parameters import LogLinear, Parameter, Parametrization, with_unique_names
from emstats.models.mixture.membership import Membership
from emstats.models.multivariate.axes import Rotation, cholesky, diagonals, lower_triangle, transposed
from emstats.models.multivariate.normals import Frame, Normals
from emstats.models.multivariate.structure import Structure, Tangent


@dataclass(frozen=True)
class NormalLayout:
    """The order of `params`: each component's means and covariances, a tied covariance, then the mixing."""

    responses: tuple[str, ...]
    terms: tuple[str, ...]
    code: str
    membership: Membership
    noise: bool = False

    @property
    def n_normals(self) -> int:
        return self.membership.n_components - self.noise

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.code, len(self.responses), self.n_normals)

    @property
    def n_means(self) -> int:
        """Per component."""
        return len(self.responses) * len(self.terms)

    @property
    def n_entries(self) -> int:
        """Per covariance matrix."""
        return len(self.responses) * (len(self.responses) + 1) // 2

    @property
    def n_matrices(self) -> int:
        return 1 if self.structure.is_tied else self.n_normals

    @property
    def n_own(self) -> int:
        """The reported parameters before the mixing ones."""
        return self.n_normals * self.n_means + self.n_matrices * self.n_entries

    @property
    def n_free(self) -> int:
        return self.n_normals * self.n_means + self.structure.n_params + self.membership.n_params

    @cached_property
    def means(self) -> Array:
        """Positions in `params`, (components, responses, terms)."""
        stride = self.n_means + (0 if self.structure.is_tied else self.n_entries)
        first = stride * np.arange(self.n_normals)[:, None]
        return (first + np.arange(self.n_means)).reshape(len(first), len(self.responses), -1)

    @cached_property
    def entries(self) -> Array:
        """Positions in `params`, (matrices, entries)."""
        return self.means[-self.n_matrices :, -1, -1:] + 1 + np.arange(self.n_entries)

    @cached_property
    def fixed_zeros(self) -> Array:
        """Positions of the covariances that a diagonal structure sets to zero."""
        rows, columns = lower_triangle(len(self.responses))
        return self.entries[:, (rows != columns) & self.structure.is_diagonal].ravel()

    @property
    def mean_labels(self) -> list[str]:
        suffixes = [""] if self.terms == ("Intercept",) else [f".{term}" for term in self.terms]
        return [f"mean({response}){suffix}" for response in self.responses for suffix in suffixes]

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        several, tied = self.membership.n_components > 1, self.structure.is_tied
        entries = [
            (f"cov({self.responses[a]},{self.responses[b]})", "positive" if a == b else "real")
            for b, a in zip(*lower_triangle(len(self.responses)), strict=True)
        ]
        own = [(label, "real") for label in self.mean_labels] + ([] if tied else entries)
        parameters = [Parameter(*pair, k if several else None) for k in range(self.n_normals) for pair in own]
        parameters += [Parameter(*pair, section="Shared" if several else "") for pair in entries if tied]
        mixing = list(self.membership.parameters())
        # A name can only repeat if a label does, and there are K times fewer of those to compare.
        labels = {label for label, _ in own + entries} | {parameter.label for parameter in mixing}
        expected = self.n_means + self.n_entries + len({parameter.label for parameter in mixing})
        if len(labels) == expected and len({parameter.name for parameter in mixing}) == len(mixing):
            return (*parameters, *mixing)
        return with_unique_names([*parameters, *mixing])

    def covariances(self, params: Array) -> Array:
        """One matrix for each component."""
        size = len(self.responses)
        rows, columns = lower_triangle(size)
        matrices = np.empty((self.n_normals, size, size))
        matrices[:, rows, columns] = matrices[:, columns, rows] = params[self.entries]
        return matrices


class NormalParametrization(Parametrization):
    """The means' coefficients are `centre` + frame @ coefficients @ `basis`', with the latter from theta."""

    def __init__(
        self,
        layout: NormalLayout,
        frame: Frame,
        centre: Array | float = 0.0,
        basis: Array | None = None,
        membership_basis: Array | None = None,
    ) -> None:
        self.layout, self.structure, self.frame, self.centre = layout, layout.structure, frame, centre
        self.basis = np.eye(len(layout.terms)) if basis is None else basis
        self.mixing = LogLinear(layout.membership.parameters(), *layout.membership.maps(membership_basis))
        self._n_means = layout.means.size
        self._n_own = self._n_means + self.structure.n_params

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return self.layout.parameters

    def _normals(self, theta: Array) -> Normals:
        return Normals(self.structure, self.frame, theta[None, : self._n_own])

    def to_params(self, theta: Array) -> Array:
        normals, layout = self._normals(theta), self.layout
        rows, columns = lower_triangle(self.structure.size)
        params = np.concatenate([np.empty(layout.n_own), self.mixing.to_params(theta[self._n_own :])])
        params[layout.means] = self.centre + normals.means[0] @ self.basis.T
        roots = normals.root[0, : layout.n_matrices]
        params[layout.entries] = (roots @ transposed(roots))[:, rows, columns]
        return params

    def _decompose(self, params: Array) -> tuple[Array, Array]:
        """Each matrix's own log variances and axes in the frame. NaN if it is not positive definite."""
        matrices, axes = self.layout.covariances(params), self.structure.axes
        if self.structure.is_diagonal:
            variances = diagonals(matrices) * diagonals(self.frame.inverse) ** 2
            return np.log(np.where(variances > 0, variances, np.nan)), variances[:, :0]
        roots = self.frame.inverse @ cholesky(matrices)
        if not np.isfinite(roots).all():
            return np.full(roots.shape[:2], np.nan), np.zeros((len(roots), axes.n_params))
        if isinstance(axes, Rotation):
            rotations = _eigenvectors(roots, self.structure.orientation == "E")
            return np.log(((rotations @ roots) ** 2).sum(axis=-1)), axes.coordinates(rotations)
        pivots = diagonals(roots)
        return 2 * np.log(pivots), axes.coordinates(axes.inverse(roots / pivots[:, None]))

    def to_theta(self, params: Array) -> Array:
        coefficients = self.frame.inverse @ (params[self.layout.means] - self.centre)
        coefficients = coefficients @ invert_triangular(self.basis).T
        vector = self.structure.pack(*self._decompose(params))
        return np.concatenate(
            [coefficients.ravel(), vector, self.mixing.to_theta(params[self.layout.n_own :])]
        )

    def read(self, values: Any, role: str = "params") -> Array:
        """The covariances that the structure sets to zero may be left out of a mapping."""
        if self.layout.fixed_zeros.size and hasattr(values, "keys"):
            given: Mapping[Any, Any] = dict(values)
            if all(isinstance(name, str) for name in given):
                values = {**{self.parameters[j].name: 0.0 for j in self.layout.fixed_zeros}, **given}
        return super().read(values, role)

    def read_start(self, values: Any) -> Array:
        theta = super().read_start(values)
        if not np.isfinite(theta).all():
            factors = cholesky(self.layout.covariances(self.read(values)))
            which = "" if self.structure.is_tied else f" of component {np.isnan(factors[:, 0, 0]).argmax()}"
            raise DataError(
                f"In start_params the covariance matrix{which} is not positive definite. "
                "Make its covariances smaller, or its variances larger."
            )
        return theta

    def jacobian(self, theta: Array) -> Array:
        normals, layout = self._normals(theta), self.layout
        rows, columns = lower_triangle(self.structure.size)
        own = np.zeros((layout.n_own, self._n_own))
        for means, free in zip(
            layout.means, np.arange(self._n_means).reshape(layout.means.shape), strict=True
        ):
            own[np.ix_(means.ravel(), free.ravel())] = np.kron(self.frame.matrix, self.basis)
        for k, entries in enumerate(layout.entries):
            slopes = normals.root[0, k] @ normals.tangents[k].slopes @ normals.root[0, k].T
            own[np.ix_(entries, self._n_means + self.structure.positions[k])] = slopes[:, rows, columns].T
        return scipy.linalg.block_diag(own, self.mixing.jacobian(theta[self._n_own :]))

    def _projection(self, params: Array) -> tuple[Array, list[tuple[Tangent, Array, Array]]]:
        """d theta / d params without the mixing; and for each matrix, its own decomposition's derivatives.

        Those are its tangent, its root, and the slopes of its log variances and axes in its entries.
        """
        layout, structure, size = self.layout, self.structure, self.structure.size
        slopes = np.zeros((self._n_own, layout.n_own))
        for means, free in zip(
            layout.means, np.arange(self._n_means).reshape(layout.means.shape), strict=True
        ):
            slopes[np.ix_(free.ravel(), means.ravel())] = np.kron(
                self.frame.inverse, invert_triangular(self.basis)
            )
        rows, columns = lower_triangle(size)
        modelled = (rows == columns) | (not structure.is_diagonal)
        pieces = []
        for k, (logs, coordinates) in enumerate(zip(*self._decompose(params), strict=True)):
            if k == layout.n_matrices:
                break
            tangent = Tangent(structure.axes, logs, coordinates, np.eye(size))
            axes = structure.axes.matrix(coordinates)
            root = self.frame.matrix @ structure.axes.inverse(axes) * np.exp(logs / 2)
            whitening = (axes * np.exp(-logs / 2)[:, None]) @ self.frame.inverse
            # How the whitened matrix moves with each entry and its mirror image.
            moved = whitening[rows][:, rows] * whitening[columns][:, columns]
            moved += whitening[rows][:, columns] * whitening[columns][:, rows] * (rows != columns)
            try:
                own = np.linalg.solve(tangent.slopes[:, rows, columns].T[modelled], moved[modelled])
            except np.linalg.LinAlgError as error:
                raise DataError(
                    f"Under covariance={layout.code!r} there are no derivatives where a matrix has two equal "
                    "eigenvalues, since its axes are then arbitrary. Move params slightly."
                ) from error
            placed = np.zeros((own.shape[1], structure.n_components, len(own)))
            placed[:, slice(None) if structure.is_tied else slice(k, k + 1)] = own.T[:, None]
            slopes[self._n_means :, layout.entries[k]] = structure.pack(
                placed[..., :size], placed[..., size:]
            ).T
            pieces.append((tangent, root, own))
        return slopes, pieces

    def natural_score(self, params: Array, score: Array) -> Array:
        mixing = self.mixing.natural_score(params[self.layout.n_own :], score[..., self._n_own :])
        return np.concatenate([score[..., : self._n_own] @ self._projection(params)[0], mixing], axis=-1)

    def natural_hessian(self, params: Array, score: Array, hessian: Array) -> Array:
        slopes, pieces = self._projection(params)
        first, mixing_params = self._n_own, params[self.layout.n_own :]
        own, gradient = slopes.T @ hessian[:first, :first] @ slopes, score[:first] @ slopes
        # The second derivatives of a decomposition are minus those of its inverse, carried through it.
        matrices = self.layout.covariances(gradient) * (1 + np.eye(self.structure.size)) / 2
        for (tangent, root, moves), entries, matrix in zip(
            pieces, self.layout.entries, matrices, strict=False
        ):
            own[np.ix_(entries, entries)] -= moves.T @ tangent.curvature(root.T @ matrix @ root) @ moves
        cross = self.mixing.natural_score(mixing_params, slopes.T @ hessian[:first, first:])
        mixing = self.mixing.natural_hessian(mixing_params, score[first:], hessian[first:, first:])
        return np.block([[own, cross], [cross.T, mixing]])


def _eigenvectors(roots: Array, common: bool) -> Array:
    """As rows, of each root @ root'. If they are meant to be `common`, in the order of the first's."""
    # Decomposing the roots keeps small eigenvalues, where the columns have very different units.
    rotations = transposed(np.linalg.svd(roots)[0]).copy()
    if common:
        # A trace of the other matrices settles the axes where the first has equal eigenvalues.
        volumes = np.exp(np.linalg.slogdet(roots)[1] / roots.shape[-1])
        shares = np.concatenate([[1.0], 3e-5 / np.sqrt(np.arange(1, len(roots)))]) / volumes
        rotations[0] = np.linalg.svd(np.hstack(list(roots * shares[:, None, None])), full_matrices=False)[0].T
        for rotation in rotations[1:]:
            rotation[:] = rotation[
                scipy.optimize.linear_sum_assignment(-((rotations[0] @ rotation.T) ** 2))[1]
            ]
    return rotations
