"""A batch of parameter vectors, opened into the means and whitening matrices of their components."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emstats._typing import Array
from emstats.models.multivariate.axes import diagonals, transposed
from emstats.models.multivariate.structure import Structure, Tangent


@dataclass(frozen=True)
class Frame:
    """The coordinates in which the structure holds: a response is `matrix` times those.

    The covariance of all the data is diagonal there, with the variances `spread`. Only a matrix that
    maps the structure onto itself will do, so that the model is the same as in the data's own units.

    With a `floor`, each row's log-density is averaged over noise with that share of the data's
    covariance. This adds as much to every M-step's covariance, and EM still climbs one smooth objective.
    """

    matrix: Array
    inverse: Array
    spread: Array
    floor: float = 0.0

    @classmethod
    def identity(cls, size: int) -> "Frame":
        return cls(np.eye(size), np.eye(size), np.ones(size))

    @cached_property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of each response, or their common one."""
        return np.sqrt(self.matrix**2 @ self.spread)


class Normals:
    """Arrays over (starts, components, ...). A theta holds the coefficients of the means, then the structure.

    Attributes
    ----------
    coefficients : array
        Of the means in the frame, (starts, components, responses, terms).
    scales : array
        The standard deviations along each component's axes.
    """

    def __init__(self, structure: Structure, frame: Frame, thetas: Array) -> None:
        self.structure, self.frame = structure, frame
        first = thetas.shape[1] - structure.n_params
        self.coefficients = thetas[:, :first].reshape(len(thetas), structure.n_components, structure.size, -1)
        self.vectors = thetas[:, first:]
        self.log_variances, self.coordinates = structure.unpack(self.vectors)
        self.scales = np.exp(self.log_variances / 2)
        constant = structure.size * np.log(2 * np.pi) / 2 + frame.log_determinant
        self.log_peak = -self.log_variances.sum(axis=-1, keepdims=True) / 2 - constant
        if frame.floor:
            self.log_peak -= self.floor_share[..., None] / 2

    @cached_property
    def _axes(self) -> Array:
        return self.structure.axes.matrix(self.coordinates)

    @cached_property
    def frame_whitening(self) -> Array:
        """V with V covariance V' = I, in the frame."""
        return self._axes / self.scales[..., None]

    @cached_property
    def frame_root(self) -> Array:
        """The inverse of `frame_whitening`."""
        return self.structure.axes.inverse(self._axes) * self.scales[..., None, :]

    @cached_property
    def whitened_floor(self) -> Array:
        """The floor's covariance where each component's is the identity; only its diagonal if that is all."""
        floor = self.frame.floor * self.frame.spread
        if self.structure.is_diagonal:
            return floor / self.scales**2
        return (self.frame_whitening * floor) @ transposed(self.frame_whitening)

    @property
    def floor_share(self) -> Array:
        """The share of each component's variance that is the floor's, summed over its axes."""
        floor = self.whitened_floor
        return (floor if self.structure.is_diagonal else diagonals(floor)).sum(axis=-1)

    @cached_property
    def whitening(self) -> Array:
        return self.frame_whitening @ self.frame.inverse

    @cached_property
    def root(self) -> Array:
        return self.frame.matrix @ self.frame_root

    @cached_property
    def means(self) -> Array:
        """The coefficients of the means of the responses."""
        if self.structure.is_diagonal:
            return diagonals(self.frame.matrix)[:, None] * self.coefficients
        return self.frame.matrix @ self.coefficients

    @cached_property
    def deviations(self) -> Array:
        """The standard deviations of the responses."""
        if self.structure.is_diagonal:
            return self.scales * diagonals(self.frame.matrix)
        return np.sqrt((self.root**2).sum(axis=-1))

    @cached_property
    def residual_map(self) -> Array:
        """From a row's responses and terms to its whitened residuals."""
        return np.concatenate([self.whitening, -self.frame_whitening @ self.coefficients], axis=-1)

    @cached_property
    def form(self) -> Array:
        """The squared distance from the mean, as a quadratic form in a row's responses and terms."""
        return transposed(self.residual_map) @ self.residual_map

    @cached_property
    def cancellation(self) -> float:
        """How many times larger than their sum the terms of that form can be, for a constant mean."""
        extent = np.abs(self.means[..., 0]) + self.deviations
        if self.structure.is_diagonal:
            terms = extent / self.deviations
        else:
            terms = (np.abs(self.whitening) @ extent[..., None])[..., 0]
        return float((terms**2).mean(axis=-1).max())

    @cached_property
    def tangents(self) -> list[Tangent]:
        """Of the components of the first start."""
        points = zip(self.log_variances[0], self.coordinates[0], strict=True)
        return [Tangent(self.structure.axes, *point, self.structure.scale_map) for point in points]
