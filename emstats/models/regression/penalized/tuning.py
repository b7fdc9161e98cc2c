"""The path of fits over alpha, and the choice of an alpha for each component.

References
----------
Chen and Chen (2008), Extended Bayesian information criteria for model selection with large model spaces,
Biometrika 95.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.record import Run
from emstats.errors import FitError
from emstats.inference.folds import deal
from emstats.models.mixture.block import join
from emstats.models.regression.penalized.climb import Settings, climb, climb_quadratic, reject_degenerate
from emstats.models.regression.penalized.likelihood import ScaledLikelihood
from emstats.models.regression.penalized.merging import merged
from emstats.models.regression.penalized.objective import Objective
from emstats.models.regression.penalized.pilot import Pilot, ebic_price, is_separated
from emstats.models.regression.penalized.quadratic import Quadratic

CRITERIA = ("bic", "ebic", "gcv", "cv")
_PATH_TOL = 1e-3
_PATH_MAXITER = 60
_BRIEF_TOL, _BRIEF_MAXITER = 1e-2, 8
_MOST_POINTS = 150
_ATTEMPTS = 12
# Criteria this close are tied, as they are where SCAD leaves the same coefficients unshrunk.
_TIED = 1e-2
# A search along one component's alpha turns back once the criterion is this far above its best.
_HOPELESS = 15.0
# Where passes are costly, fits whose criterion is this far above the best are not sought out.
_REMOTE = 500.0
# The error allowed for in a quadratic's criterion, as a share of the squared distance from its centre.
_DOUBT = 0.1


@dataclass(frozen=True)
class PathPoint:
    """One fit. Component k has the alpha at position `steps[k]` of the grid."""

    steps: Array
    alpha: Array
    theta: Array
    value: float
    llf: float
    k_params: float
    criterion: float
    converged: bool
    fold_thetas: tuple[Array, ...] = ()


class Criterion:
    """Scores a fit on the scale of -2 log-likelihood. Lower is better."""

    def __init__(
        self, name: str, objective: Objective, theta: Array, folds: int, rng: np.random.Generator
    ) -> None:
        self.name = name
        self.folds = _folds(objective.likelihood, theta, folds, rng) if name == "cv" else []

    def point(
        self, objective: Objective, run: Run, steps: Array, settings: Settings, starts: tuple[Array, ...]
    ) -> PathPoint:
        """The scored fit. Each fold goes on from its own one of `starts`, blind to its held-out rows."""
        likelihood, llf, k_params = objective.likelihood, run.details["llf"], objective.k_params(run.theta)
        value, thetas = -2 * llf + k_params * np.log(likelihood.size), []
        if self.name == "ebic":
            value += ebic_price(objective) * (k_params - (~objective.penalized & ~objective.fixed).sum())
        elif self.name == "gcv":
            scales = likelihood.layout.n_params - likelihood.layout.n_coefficients
            used = (objective.effective_params(run.theta) - scales) / likelihood.row_weight
            value = -2 * llf - 2 * likelihood.row_weight * np.log1p(-used) if used < 1 else np.inf
        elif self.name == "cv":
            value = 0.0
            for (training, held_out), start in zip(
                self.folds, starts or [run.theta] * len(self.folds), strict=True
            ):
                fold = climb(replace(objective, likelihood=training), start, settings)
                value += np.inf if fold.failed else -2 * held_out.objective(fold.theta[None])[0]
                thetas.append(run.theta if fold.failed else fold.theta)
        value = np.inf if np.isnan(value) else float(value)
        converged = run.status == "converged"
        return PathPoint(
            steps, objective.alpha, run.theta, run.value, llf, k_params, value, converged, tuple(thetas)
        )


def _folds(
    likelihood: ScaledLikelihood, theta: Array, count: int, rng: np.random.Generator
) -> list[tuple[ScaledLikelihood, ScaledLikelihood]]:
    """Training and held-out likelihoods. A group stays whole, and a repeated row is dealt out singly."""
    block = join(likelihood.blocks.blocks)
    # Dealing from a sorted pack makes the folds independent of the order of the rows.
    residuals = likelihood.mixture.components.residuals(block, likelihood.mixture.split(theta)[0], rng)
    design = block.columns["design"]
    key = (
        np.sqrt(2 + np.arange(len(design))) @ design**2
        + np.abs(residuals).sum(axis=0) * likelihood.units.column
    )
    order = np.argsort(block.to_units(key), kind="stable")
    order = order[block.unit_weights[order] > 0]
    block = block.take(order[rng.permutation(len(order))])
    weights = block.unit_weights
    dealt = deal(block.unit_counts, count, rng) * weights

    def weighted(part: Array) -> ScaledLikelihood:
        return likelihood.on_blocks(
            Blocks(replace(block, weights=part).take(np.flatnonzero(part > 1e-12)).split())
        )

    return [(weighted(weights - part), weighted(part)) for part in dealt]


def _climb_without_terms(empty: Objective, start: Array, settings: Settings) -> Run:
    """Components with no terms overlap, so the way is long. Many rows are merged for most of it."""
    if not empty.likelihood.is_large:
        return climb(empty, start, settings, "no terms")
    part, where = empty.restricted(empty.exempt_columns)
    likelihood, start = part.likelihood, start[where]
    is_discrete = likelihood.layout.groups[0].family.is_discrete
    if likelihood.n_components > 1 and (few := merged(join(likelihood.blocks.blocks), is_discrete)):
        rough = climb(replace(part, likelihood=likelihood.on_blocks(Blocks(few.split()))), start, settings)
        if not rough.failed:
            start, settings = rough.theta, replace(settings, warm=True, maxiter=10)
    run = climb(part, start, settings, "no terms")
    run.theta = empty.likelihood.embed(run.theta, where)
    return run


def empty_fit(objective: Objective, start: Array, settings: Settings) -> Run:
    """The fit with every penalised coefficient at zero.

    Without their terms the components may not be told apart, and one may collapse. They are then made alike.
    """
    empty, likelihood = objective.keeping(np.zeros_like(objective.held)), objective.likelihood
    settings = replace(settings, method="cd", warm=False)
    run = _climb_without_terms(empty, start, settings)
    reject_degenerate(empty, run)
    if run.failed:
        alike = start.copy()
        for group in likelihood.layout.groups:
            for positions in (group.coefficients, group.extras.T):
                alike[positions] = start[positions].mean(axis=0)
        run = _climb_without_terms(empty, np.where(empty.frozen, start, alike), replace(settings, tol=1e-3))
        reject_degenerate(empty, run)
    return run


class Tuner:
    """Fits on the grid alpha = top * ratio^step, each from its neighbour.

    Where a scale is estimated or there are several components, h has several maxima for one alpha,
    and the fit with no terms has lost sight of the components. So the path is followed outwards from
    the first fit as well as down from the top, and the criterion chooses where the two differ.
    """

    def __init__(self, objective: Objective, pilot: Pilot, criterion: Criterion, settings: Settings) -> None:
        self.objective, self.pilot, self.criterion = objective, pilot, criterion
        self.settings = replace(
            settings, maxiter=_PATH_MAXITER, tol=_PATH_TOL, warm=True, sparse=pilot.sparse
        )
        self.empty = empty_fit(objective, pilot.theta, replace(self.settings, maxiter=200, tol=1e-6))
        self.leaps = self.settings.leaps_on(objective.likelihood)
        self._lay_grid()

    def _lay_grid(self) -> None:
        objective, likelihood, theta = self.objective, self.objective.likelihood, self.pilot.theta
        rows, information = likelihood.row_information(theta)
        penalized, unit = objective.penalized & ~objective.fixed, objective.at(1.0)
        gram = likelihood.spread(np.outer(rows * information, np.ones(likelihood.width)))[penalized]
        gram *= likelihood.units.column**2
        zeros, shares = np.zeros_like(theta), objective.shares(theta)[0]
        if objective.penalty.selects:
            # The alpha at which a coefficient one standard error from zero is dropped.
            noise = np.sqrt(gram) / unit.slopes(zeros, shares)[penalized]
            top = (0.0 if self.empty.failed else self._closing_alpha(self.empty.theta)) or noise.max()
            bottom, middle = 0.1 * noise.min(), self._closing_alpha(theta) or np.median(noise)
            if objective.penalty.is_adaptive:
                bottom = max(bottom, 0.01 / likelihood.row_weight)
        else:
            # The alpha at which a coefficient is halved.
            halving = gram / unit.curvatures(zeros, shares)[penalized]
            top, bottom, middle = (
                300 * halving.max(),
                0.01 * halving.min() / likelihood.row_weight,
                np.median(halving),
            )
        bottom = min(bottom, top / 20)
        fine = self.pilot.sparse and objective.penalty.selects and not objective.penalty.is_adaptive
        self.top, self.ratio = top, max(1.1 if fine else 1.2, (top / bottom) ** (1 / (70 if fine else 40)))
        self.lowest = int(np.log(bottom / top) / np.log(self.ratio))
        self.first = (
            math.ceil(np.log(middle / top) / np.log(self.ratio)) if self.pilot.sparse else self.lowest
        )
        self.first = max(self.first, self.lowest)

    def _closing_alpha(self, theta: Array) -> float:
        """The smallest alpha at which the zeros of theta meet the KKT conditions."""
        objective = self.objective
        slopes = objective.at(1.0).slopes(theta, objective.shares(theta)[0])
        ratios = np.abs(objective.likelihood.score(theta)[1] / slopes)[objective.dropped(theta)]
        return float(ratios.max(initial=0.0)) * (1 + 1e-6)

    def _visit(
        self, steps: Array, theta: Array, fold_thetas: tuple[Array, ...], settings: Settings
    ) -> PathPoint | None:
        objective = self.objective.at(self.top * self.ratio**steps)
        run = climb(objective, theta, settings)
        if objective.likelihood.n_components > 1 and run.history:
            reject_degenerate(objective, run)
        if run.failed or (self.pilot.sparse and self._is_overfitted(objective, run.theta)):
            return None
        return self.criterion.point(objective, run, steps, settings, fold_thetas)

    def _is_overfitted(self, objective: Objective, theta: Array) -> bool:
        # Enough columns separate any binary response. That is chance if a few of them fit without doing so.
        by_chance = self.pilot.theta[objective.penalized].any() and is_separated(objective, theta)
        return by_chance or objective.is_saturated(theta)

    def _sweep(
        self, start: PathPoint | Array, grid: Iterable[Array], persist: bool = False
    ) -> Iterator[PathPoint]:
        """Fits along `grid` until one fails. With `persist`, a few may fail before the first success."""
        theta, folds = (start.theta, start.fold_thetas) if isinstance(start, PathPoint) else (start, ())
        warm = isinstance(start, PathPoint)
        # On many rows the unpenalised fit is as good as a neighbour to the smallest alpha.
        is_near = self.leaps and start is self.pilot.theta and self.pilot.full is not None
        for attempt, steps in enumerate(grid):
            point = self._visit(steps, theta, folds, replace(self.settings, warm=warm or is_near))
            if point is None and (warm or not persist or attempt > _ATTEMPTS):
                return
            if point is not None:
                theta, folds, warm = point.theta, point.fold_thetas, True
                yield point

    def _common(self, steps: Iterable[float]) -> list[Array]:
        return [np.full(self.objective.likelihood.n_components, step) for step in steps]

    def _is_empty(self, point: PathPoint) -> bool:
        return not point.theta[self.objective.penalized].any()

    def _is_beaten(self, point: PathPoint | None) -> bool:
        """Whether the fit with no terms is a maximum at this point's alpha, and no lower."""
        return point is None or (point.steps[0] >= 0 and point.value <= self.empty.value + _TIED)

    def _rise(self) -> list[PathPoint]:
        """From the first fit up to the smallest alpha that zeroes everything."""
        selects = self.objective.penalty.selects
        found: list[PathPoint] = []
        grid = self._common(range(self.first, self.first + _MOST_POINTS if selects else 1))
        for point in self._sweep(self.pilot.theta, grid, persist=True):
            if self._is_empty(point):
                found += [point] * self.empty.failed
                break
            found.append(point)
            hopeless = point.criterion > min(other.criterion for other in found) + _HOPELESS
            if selects and hopeless and not self.empty.failed and self._is_beaten(point):
                break
            if selects and point.steps[0] >= 0 and self._has_remote_top(found):
                return self._ended_briefly(found)
        if self.empty.failed or not selects:
            return found
        # Maxima that the fit with no terms beats stay on the path only for as long as the criterion gains.
        while len(found) > 1 and self._is_beaten(found[-1]):
            if found[-1].criterion < min(point.criterion for point in found[:-1]) - _TIED:
                break
            found.pop()
        low = found[-1].steps[0] if found else -1
        high = max(low + 1, 0)
        if found and self._has_remote_top(found):
            return [*found, *self._sweep(self.empty.theta, self._common([high]))]
        for _ in range(3 if low >= 0 and not self._is_beaten(found[-1]) else 0):
            middle = np.full_like(found[-1].alpha, (low + high) / 2)
            inner = self._visit(middle, found[-1].theta, found[-1].fold_thetas, self.settings)
            low, high = (low, middle[0]) if self._is_beaten(inner) else (middle[0], high)
        for start in self._lone_survivors():
            # These fits are slow and seldom chosen, so they take long strides.
            for point in self._sweep(start, self._common(high + np.arange(0, _MOST_POINTS, 2))):
                if self._is_empty(point) or self._is_beaten(point):
                    break
                found, high = [*found, point], high + 2
        return [*found, *self._sweep(self.empty.theta, self._common([high]))]

    def _ended_briefly(self, found: list[PathPoint]) -> list[PathPoint]:
        """The rise goes on for as long as each fit follows readily from the last. Then come no terms."""
        settings = replace(self.settings, maxiter=_BRIEF_MAXITER, tol=_BRIEF_TOL)
        for _ in range(_MOST_POINTS):
            last = found[-1]
            point = self._visit(last.steps + 1, last.theta, last.fold_thetas, settings)
            # Along one branch of maxima h falls as alpha grows.
            if point is None or not point.converged or point.value > last.value or self._is_beaten(point):
                break
            found.append(point)
        return [*found, *self._sweep(self.empty.theta, [found[-1].steps + 1])]

    def _has_remote_top(self, found: list[PathPoint]) -> bool:
        """Whether the fits beyond the last, where components lose their terms, are not worth their cost."""
        likelihood, best = self.objective.likelihood, min(found, key=lambda point: point.criterion)
        if not likelihood.is_costly or self.empty.failed:
            return False
        has_terms = (likelihood.coefficients(best.theta) * self.objective.scale).any(axis=1)
        # No saving of parameters brings a criterion below -2 log-likelihood.
        bound = -2 * max(found[-1].llf, self.empty.value)
        return bool(has_terms.sum() > 1 and bound > best.criterion + _REMOTE)

    def _lone_survivors(self) -> Iterator[Array]:
        """Starts in which one component keeps its terms. Such maxima can outlast those where all do."""
        likelihood = self.objective.likelihood
        components = np.flatnonzero(likelihood.fitted)
        shares = self.objective.shares(self.empty.theta)[0] * likelihood.fitted
        largest = likelihood.layout.indices[int(shares.argmax())]
        for k in components if len(components) > 1 else []:
            start, own = self.pilot.theta.copy(), likelihood.layout.indices[k]
            for other in components:
                positions = likelihood.layout.indices[other]
                source = largest if len(largest) == len(positions) else positions
                start[positions] = self.empty.theta[source]
            start[own] = self.pilot.theta[own]
            yield start

    def path(self) -> list[PathPoint]:
        """The fits with one alpha for all components, from the largest alpha down."""
        found, lowest = self._rise(), self.lowest
        below = self._common(range(self.first - 1, lowest - 1, -1))
        found += self._sweep(self.pilot.theta, below, persist=all(map(self._is_empty, found)))
        penalty, lone = self.objective.penalty, self.objective.likelihood.n_components == 1
        if not self.empty.failed and (
            (lone and penalty.levels_off) or (self.pilot.sparse and not penalty.selects)
        ):
            # Below the others' last alpha, a fit that is still empty is only a far lower maximum.
            end = min((point.steps[0] for point in found), default=lowest)
            from_top = self._sweep(self.empty.theta, self._common(range(0, lowest - 1, -1)))
            found += [point for point in from_top if point.steps[0] >= end or not self._is_empty(point)]
        if not found:
            raise FitError(f"No alpha gave a valid fit. {self.objective.likelihood.advice}")
        best: dict[float, PathPoint] = {}
        for point in found:
            if point.steps[0] not in best or point.criterion < best[point.steps[0]].criterion - _TIED:
                best[point.steps[0]] = point
        return [best[step] for step in sorted(best, reverse=True)]

    def choose(self, path: list[PathPoint]) -> PathPoint:
        """The best fit of the path, improved by moving each component's alpha in turn."""
        best, likelihood = _best_of(path), self.objective.likelihood
        if not np.isfinite(best.criterion):
            raise FitError(
                f"tuning={self.criterion.name!r} is infinite for every alpha, as when too few rows are left "
                "to fit. Use tuning='bic'."
            )
        components = np.flatnonzero(likelihood.fitted)
        if len(components) > 1 and self.leaps:
            likelihood.measure(best.theta)
        for k in components if len(components) > 1 else []:
            line, about = [best], self._quadratic_about(best)
            for direction, end in ((1, path[0].steps[0] + 1), (-1, self.lowest - 1)):
                steps = np.arange(best.steps[k] + direction, end, direction)
                grid = [np.where(np.arange(len(best.steps)) == k, step, best.steps) for step in steps]
                for point in self._sweep(best, self._promising(about, best, grid) if about else grid):
                    line.append(point)
                    if point.criterion > min(other.criterion for other in line) + _HOPELESS:
                        break
            if min(point.criterion for point in line) < best.criterion - _TIED:
                best = _best_of(sorted(line, key=lambda point: point.steps[k]))
        return best

    def _quadratic_about(self, best: PathPoint) -> Quadratic | None:
        """None if it would save little, or if the criterion needs more than the likelihood."""
        objective = self.objective.at(best.alpha)
        counts = self.criterion.name in ("bic", "ebic") and objective.penalty.selects
        return Quadratic.of(objective, best.theta) if counts and self.leaps else None

    def _promising(self, about: Quadratic, best: PathPoint, grid: list[Array]) -> list[Array]:
        """The part of `grid` that may hold a better fit, as a quadratic about the best one foresees it."""
        point, lowest, count, doubt = best, best.criterion, 0, 0.0
        for number, steps in enumerate(grid):
            h = replace(about, alpha=self.top * self.ratio**steps)
            run = climb_quadratic(h, point.theta, _PATH_TOL)
            if run.status != "converged":
                return grid
            point = self.criterion.point(h, run, steps, self.settings, ())
            doubt, lowest = _DOUBT * h.distance(point.theta), min(lowest, point.criterion)
            if point.criterion - doubt < best.criterion - _TIED / 2:
                # One step further, lest a coefficient be dropped a step later than foreseen.
                count = number + 2
            if point.criterion > lowest + _HOPELESS:
                break
        # The quadratic is put to the test where it is at its worst.
        holds = 2 * abs(about.likelihood.score(point.theta)[0] - point.llf) < (doubt + _TIED) / 2
        return grid[:count] if holds else grid


def _best_of(points: list[PathPoint]) -> PathPoint:
    """The middle one of those that tie for the lowest criterion, being the furthest from a change."""
    lowest = min(point.criterion for point in points)
    tied = [point for point in points if point.criterion <= lowest + _TIED]
    return tied[len(tied) // 2]
