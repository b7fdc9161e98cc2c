"""Covariances of the natural parameters that survive a singular information matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.problem import Curvature, Problem
from emstats.errors import list_names
from emstats.inference.parameters import SHARES, Parameter
from emstats.records import saved

# A direction is flat if it has less than this fraction of the information that complete data would
# give, or, where those give less than 1, less than this in all. Theta has no units, so neither has this.
_FLAT = 1e-6
# A parameter is lost if more than this share of its gradient's squared length lies in flat directions.
_LEANS = 1e-4
# The steps, in standard errors, at which the objective is tried on either side of an estimate in doubt.
_PROBES = (1e-1, 1e-2, 1e-3, 1e-4)
# From this many parameters, eigenvectors cost more than loading SciPy's LAPACK.
_LARGE = 500


@saved(
    "covariance",
    "matrix notes lost missing_information largest_missing_information replicates failed_replicates",
)
@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, NaN for parameters without a standard error, and what to say about it."""

    matrix: Array
    notes: tuple[str, ...] = ()
    # The reason for each parameter without a standard error: "boundary", "infinite" or "singular".
    lost: dict[str, str] = field(default_factory=dict)
    missing_information: Array | None = None
    largest_missing_information: float = np.nan
    replicates: Array | None = None
    failed_replicates: int = 0


class Information:
    """The observed information, split into the directions that it determines and the flat ones.

    A row far from the rest sets the units of theta, and what the others determine can then look flat.
    `nearby`, the objective at the estimate plus each of some steps, tells that from separation.
    """

    def __init__(
        self, curvature: Curvature, jacobian: Array, nearby: Callable[[Array], Array] | None = None
    ) -> None:
        self.jacobian = jacobian
        observed, complete = curvature.observed, curvature.complete
        if not (np.isfinite(observed).all() and np.isfinite(complete).all()):
            observed = complete = np.zeros_like(observed)
        self.observed, self.complete = observed, complete
        self._split(np.eye(len(complete)))
        if nearby is None or not (doubtful := np.flatnonzero(self.lost & self.uninformed)).size:
            return
        steps = self._profile_steps(doubtful)
        if (peaked := _is_peaked(steps, nearby)).any():
            # Along these steps a standard error, and not 1, is a large change.
            _, lengths, axes = np.linalg.svd(steps[peaked], full_matrices=False)
            self._split(np.eye(len(complete)) - (axes.T * (lengths**2 / (1 + lengths**2))) @ axes)
            self.lost[doubtful[~peaked]] = self.uninformed[doubtful[~peaked]] = True

    def _split(self, least: Array) -> None:
        self.whitening = _whitening(self.complete + least)
        self.gradients = self.jacobian @ self.whitening
        self.inverse, self.lost = self.invert(self.observed)
        self.complete_inverse, self.uninformed = self.invert(self.complete)

    def _profile_steps(self, parameters: Array) -> Array:
        """The step in theta that moves each parameter by its standard error, with the others adjusting."""
        values, vectors = np.linalg.eigh(self.whitening.T @ self.observed @ self.whitening)
        root = vectors / np.sqrt(np.maximum(values, 1e-17))
        along = self.gradients[parameters] @ root
        return (along / np.linalg.norm(along, axis=1, keepdims=True)) @ (self.whitening @ root).T

    def flat_directions(self, other: Array) -> Array:
        """The directions of theta, one per column, in which another information matrix has none."""
        values, vectors = np.linalg.eigh(self.whitening.T @ np.nan_to_num(other) @ self.whitening)
        return self.whitening @ vectors[:, np.abs(values) < _FLAT]

    def invert(self, information: Array) -> tuple[Array, Array]:
        """A factor F with F F' the inverse where it exists, and which parameters lean on the rest."""
        whitened = self.whitening.T @ information @ self.whitening
        if (root := _inverse_root(whitened, _FLAT)) is not None:
            return self.whitening @ root, np.zeros(len(self.jacobian), dtype=bool)
        values, vectors = np.linalg.eigh(whitened)
        flat = values < _FLAT
        along = (self.gradients @ vectors) ** 2
        variances = along / np.maximum(np.abs(values), 1e-12)
        lost = along[:, flat].sum(axis=1) > _LEANS * along.sum(axis=1)
        # A slight lean on a very flat direction can still be most of the variance.
        lost |= variances[:, flat].sum(axis=1) > 0.1 * variances[:, ~flat].sum(axis=1)
        return self.whitening @ (vectors[:, ~flat] / np.sqrt(values[~flat])), lost

    def covariance(
        self,
        parameters: Sequence[Parameter],
        params: Array,
        meat: Array | None = None,
        opg: Array | None = None,
    ) -> Covariance:
        """The inverse information, the sandwich around `meat`, or the inverse of `opg`."""
        factor, lost = (self.inverse, self.lost) if opg is None else self.invert(opg)
        lost = lost | self.lost
        natural = self.jacobian @ factor
        matrix = natural @ natural.T if meat is None else natural @ (factor.T @ meat @ factor) @ natural.T
        reasons = self._reasons(parameters, params, lost)
        lost = np.array([parameter.name in reasons for parameter in parameters])
        matrix = (matrix + matrix.T) / 2
        matrix[lost] = matrix[:, lost] = np.nan
        with np.errstate(all="ignore"):
            variances = [
                ((self.jacobian @ f) ** 2).sum(axis=1) for f in (self.complete_inverse, self.inverse)
            ]
            missing = np.where(lost, np.nan, np.clip(1 - variances[0] / variances[1], 0, 1))
        retained = np.linalg.eigvalsh(self.complete_inverse.T @ self.observed @ self.complete_inverse)
        largest = float(np.clip(1 - retained.min(initial=1.0), 0, 1))
        # A probability of 0 or 1 is usual, and is for the summary to mark.
        usual = {p.name for p in parameters if p.kind == "probability" and reasons.get(p.name) == "boundary"}
        notes = explain_lost({name: reason for name, reason in reasons.items() if name not in usual})
        return Covariance(matrix, notes, reasons, missing, largest)

    def _reasons(self, parameters: Sequence[Parameter], params: Array, lost: Array) -> dict[str, str]:
        reasons = {}
        for j, (parameter, value) in enumerate(zip(parameters, params, strict=True)):
            at_edge = parameter.kind in SHARES and not 1e-12 < value < 1 - 1e-12
            if at_edge or (lost[j] and self.uninformed[j]):
                reasons[parameter.name] = "infinite" if parameter.kind == "real" else "boundary"
            elif lost[j]:
                reasons[parameter.name] = "singular"
        return reasons


def _is_peaked(steps: Array, nearby: Callable[[Array], Array]) -> Array:
    """Whether the objective falls on both sides as the information says. Under separation it cannot."""
    peaked = np.zeros(len(steps), dtype=bool)
    with np.errstate(all="ignore"):
        for size in _PROBES:
            values = nearby(np.concatenate([0 * steps[:1], size * steps, -size * steps]))
            falls = (values[0] - values[1:]).reshape(2, -1) / (size**2 / 2)
            peaked |= ((falls > 0.7) & (falls < 1.4)).all(axis=0)
    return peaked


def information_at(
    problem: Problem, theta: Array, curvature: Curvature | None, jacobian: Array
) -> Information:
    """That of a problem at its maximum `theta`, whose curvature may be known."""
    nearby = (lambda steps: problem.objective(theta + steps)) if problem.can_have_far_rows else None
    return Information(curvature or problem.curvature(theta), problem.free_jacobian(theta, jacobian), nearby)


def _inverse_root(matrix: Array, least: float) -> Array | None:
    """F with F F' the inverse of a large matrix, if no eigenvalue is below `least`, without finding any."""
    if len(matrix) < _LARGE:
        return None
    try:
        np.linalg.cholesky(matrix - least * np.eye(len(matrix)))
        return np.asarray(scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix).T)[0])
    except np.linalg.LinAlgError:
        return None


def _whitening(matrix: Array) -> Array:
    """W with W' matrix W = I, where the matrix may be badly scaled or, off a maximum, indefinite."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1.0))
    matrix = matrix * np.outer(scale, scale)
    if (root := _inverse_root(matrix, 1e-10)) is not None:
        return scale[:, None] * root
    values, vectors = np.linalg.eigh(matrix)
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-15))


_REASONS = {
    "boundary": "the estimate is on the boundary of its range, so a simpler model fits as well",
    "infinite": (
        "the estimate is infinite, or no rows bear on it. The usual cause is separation, as by a level whose "
        "rows are all 0, all censored or all in one class; drop or merge the term"
    ),
    "singular": "the information matrix is singular, so the data do not identify it; try a smaller model",
}


def explain_lost(reasons: dict[str, str]) -> tuple[str, ...]:
    """One sentence for each reason why parameters have no standard error."""
    return tuple(
        f"No standard error for {list_names((n for n in reasons if reasons[n] == reason), 40)}: {text}."
        for reason, text in _REASONS.items()
        if reason in reasons.values()
    )


def delta_variance(gradients: Array, covariance: Array) -> Array:
    """The covariance of linear functions, one per row. Only those that use a NaN parameter are NaN."""
    lost = np.isnan(np.diag(covariance))
    result = gradients[:, ~lost] @ covariance[np.ix_(~lost, ~lost)] @ gradients[:, ~lost].T
    spoilt = (gradients[:, lost] != 0).any(axis=1)
    result[spoilt] = result[:, spoilt] = np.nan
    return result


def delta_errors(gradients: Array, covariance: Array) -> Array:
    """The square roots of the diagonal of `delta_variance`, for many rows."""
    lost = np.isnan(np.diag(covariance))
    known = gradients[:, ~lost]
    variance = np.einsum("ij,ij->i", known @ covariance[np.ix_(~lost, ~lost)], known)
    return np.where((gradients[:, lost] != 0).any(axis=1), np.nan, np.sqrt(np.maximum(variance, 0)))
