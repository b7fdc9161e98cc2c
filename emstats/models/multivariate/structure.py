"""The 14 covariance structures: volume x shape x orientation, each Equal, Variable or the Identity."""

from functools import cached_property
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.errors import check_choice
from emstats.models.multivariate.axes import Axes, Rotation, Triangular, lower_triangle, variances_along

CODES = ("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")
ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}

# Three M-steps have no closed form. They alternate exact partial maximisations from the current point.
_VOLUME_ROUNDS = 3
_AXES_ROUNDS = 2


def code_of(covariance: Any) -> str:
    """The three letters that the option stands for."""
    return ALIASES.get(check_choice("covariance", covariance, [*ALIASES, *CODES]), covariance)


class Structure:
    """K covariances H^-1 diag(exp(log_variances)) H^-T, from a vector of their free parameters.

    The volume is the mean log variance, the shape its contrasts, and the orientation H.

    Attributes
    ----------
    code : str
        The simplest code of the same model, since one component or one column makes several alike.
    has_common_units : bool
        Whether rescaling a single column changes the model.
    positions : array
        Where each component's volume, shape and orientation are in the vector, (components, parameters).
    """

    def __init__(self, code: str, size: int, n_components: int) -> None:
        code = code if n_components > 1 else code.replace("V", "E")
        self.code, self.size, self.n_components = code if size > 1 else code[0] + "II", size, n_components
        self.volume, self.shape, self.orientation = tuple(self.code)
        self.is_diagonal, self.is_tied = self.orientation == "I", "V" not in self.code
        self.axes = (
            Axes if self.is_diagonal else Triangular if self.shape == self.orientation else Rotation
        )(size)
        self.has_common_units = self.shape == "I" or isinstance(self.axes, Rotation)
        self.n_scales = 1 if self.shape == "I" else size
        self.n_params, parts = 0, []
        for letter, width in zip(self.code, (1, self.n_scales - 1, self.axes.n_params), strict=True):
            copies = np.arange(n_components) * (letter == "V")
            parts.append(self.n_params + width * copies[:, None] + np.arange(width))
            self.n_params += width * (int(copies[-1]) + 1)
        self.positions = np.hstack(parts)

    @cached_property
    def scale_map(self) -> Array:
        """From volume and shape to log variances: ones, then orthonormal contrasts."""
        counts = np.arange(self.n_scales)
        contrasts = (
            np.triu(np.ones((self.size, self.n_scales)), 1) - np.eye(self.size, self.n_scales) * counts
        )
        return np.where(counts > 0, contrasts / np.sqrt(np.maximum(counts * (counts + 1), 1)), 1.0)

    def unpack(self, vectors: Array) -> tuple[Array, Array]:
        """Each component's log variances and the coordinates of its axes."""
        own = vectors[..., self.positions]
        return own[..., : self.n_scales] @ self.scale_map.T, own[..., self.n_scales :]

    def pack(self, log_variances: Array, coordinates: Array) -> Array:
        """The inverse of `unpack`, which is linear. Off the structure, it averages what is shared.

        A shared orientation is that of component 0, since axes with different signs have no average.
        """
        scales = log_variances @ (self.scale_map / (self.scale_map**2).sum(axis=0))
        parts = (scales[..., :1], scales[..., 1:], coordinates)
        common = [part.mean(axis=-2) for part in parts[:2]] + [coordinates[..., 0, :]]
        return np.concatenate(
            [
                part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) if letter == "V" else shared
                for letter, part, shared in zip(self.code, parts, common, strict=True)
            ],
            axis=-1,
        )

    def maximize(self, scatters: Array, counts: Array, current: Array | None = None) -> Array:
        """The M-step from sums of squares (starts, components, size[, size]) and their weights.

        Where it has no closed form, the result is no worse than the `current` vectors.
        """
        counts = counts[..., None]
        logs, coordinates = (np.zeros(scatters.shape[:3]), None) if current is None else self.unpack(current)
        if self.is_diagonal:
            return self.pack(self._log_variances(scatters, counts, logs), scatters[..., :0])
        if self.orientation == "V":
            squares, axes = self.axes.diagonalize(scatters)
            return self.pack(self._log_variances(squares, counts, logs), self.axes.coordinates(axes))
        if coordinates is None:
            axes = self._first_axes(scatters)
            logs = self._log_variances(variances_along(axes, scatters), counts, logs)
        else:
            axes = self.axes.matrix(coordinates[:, :1])
        for _ in range(1 if self.is_tied else _AXES_ROUNDS):
            axes = self.axes.improve_common(axes, scatters, np.exp(-logs))
            logs = self._log_variances(variances_along(axes, scatters), counts, logs)
        return self.pack(logs, self.axes.coordinates(axes))

    def _first_axes(self, scatters: Array) -> Array:
        """Common axes have several local optima, so starts take in turn the pooled and each component's."""
        choices = np.concatenate([scatters.sum(axis=1, keepdims=True), scatters], axis=1)
        starts = np.arange(len(scatters))
        return self.axes.diagonalize(choices[starts, starts % choices.shape[1]][:, None])[1]

    def _log_variances(self, squares: Array, counts: Array, current: Array) -> Array:
        """The best log variances for the sums of squares along fixed axes."""
        # An eigenvalue of a singular scatter may be rounded below zero.
        squares = np.maximum(squares, 0.0)
        if self.shape == "I":
            shape = np.zeros_like(squares)
        elif self.shape == "V":
            shape = _centred(np.log(squares))
        else:
            volume = current.mean(axis=-1, keepdims=True)
            for _ in range(_VOLUME_ROUNDS if self.volume == "V" else 1):
                shape = _centred(np.log((squares * np.exp(-volume)).sum(axis=1, keepdims=True)))
                volume = self._log_volume(squares, counts, shape)
            return np.broadcast_to(volume + shape, squares.shape)
        return self._log_volume(squares, counts, shape) + shape

    def _log_volume(self, squares: Array, counts: Array, shape: Array) -> Array:
        sizes = (squares * np.exp(-shape)).mean(axis=-1, keepdims=True)
        if self.volume == "E":
            sizes, counts = sizes.sum(axis=1, keepdims=True), counts.sum(axis=1, keepdims=True)
        return np.log(sizes / counts)

    def _exact_rows(self, n_terms: int) -> int:
        """How many rows one component can close in on, whatever they are, with `n_terms` in its mean."""
        return n_terms + (self.size - 1 if self.shape == "V" and not self.is_diagonal else 0)

    def free_rows(self, n_terms: int) -> int:
        """The rows that are no evidence for a component. Any two nearly tie in one of many responses."""
        return self._exact_rows(n_terms) + (self.code[1:] == "VI" and self.size > 2)

    def pooled_free_rows(self, n_terms: int) -> int:
        """The same for what the covariances share. Each orientation can turn its thinnest axis to suit."""
        orientations = {"I": 0, "E": 1, "V": self.n_components}[self.orientation]
        return (self.n_components * n_terms + orientations * (self.size - 1)) * ("E" in self.code)

    def rows_needed(self, n_terms: int) -> int:
        """The fewest rows with which no variance need be zero."""
        pooled = self.n_components * n_terms + (1 if self.is_diagonal else self.size)
        return pooled if self.is_tied else max(pooled, self.n_components * (self._exact_rows(n_terms) + 1))


def _centred(values: Array) -> Array:
    return values - values.mean(axis=-1, keepdims=True)


class Tangent:
    """How one covariance moves with its parameters, seen where it is the identity.

    If V whitens the covariance, a change in parameter i makes it V^-1 (I + slopes[i]) V^-T.
    The parameters are the columns of `scale_map`, then the coordinates of the axes.
    """

    def __init__(self, axes: Axes, log_variances: Array, coordinates: Array, scale_map: Array) -> None:
        turns, between = axes.slopes(coordinates)
        ratios = np.exp((log_variances - log_variances[:, None]) / 2)
        stretches = -scale_map.T[:, :, None] * np.eye(axes.size) / 2
        # dV = moves[i] V.
        self._moves = np.concatenate([stretches, turns * ratios])
        self._between, self._n_scales = between * ratios, len(stretches)
        self.slopes = -self._moves - self._moves.swapaxes(1, 2)

    @cached_property
    def product_map(self) -> Array:
        """From the `pair_products` of a whitened residual, less their expectation, to the score."""
        rows, columns = lower_triangle(self.slopes.shape[-1])
        return self.slopes[:, rows, columns] / (1 + (rows == columns))

    def along(self, gradient: Array) -> Array:
        """The gradient in the parameters, from a symmetric one in the whitened covariance."""
        return self.slopes.reshape(len(self.slopes), -1) @ gradient.ravel()

    def curvature(self, gradient: Array) -> Array:
        """The second derivatives of the whitened covariance, each summed against a symmetric `gradient`."""
        moves, first = self._moves, self._n_scales
        products = traces(gradient @ moves, moves)
        # The same for the second derivatives of V, in which a stretch acts after a turn.
        second = np.triu(products)
        second[first:, first:] = 0.0
        if self._between.any():
            turns = traces(gradient @ moves[first:] @ self._between, moves[first:])
            second[first:, first:] = np.triu(turns + turns.T)
        second += np.triu(second, 1).T
        return 2 * (products + products.T + traces(gradient @ moves, moves.swapaxes(1, 2)) - second)


def traces(left: Array, right: Array) -> Array:
    """trace(left[i] @ right[j]) for all i and j."""
    entries = left.shape[1] * left.shape[2]
    return left.reshape(-1, entries) @ right.swapaxes(1, 2).reshape(-1, entries).T
