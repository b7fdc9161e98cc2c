"""Fit a table of mixtures: a quick look at each, then a full search of those that could be chosen.

Every fit also starts from its neighbours: those with the next smaller and larger K, split or merged,
and those of other structures with the same K.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from emstats._typing import Array
from emstats.engine.lockstep import in_lockstep
from emstats.engine.parallel import parallel_map
from emstats.engine.policy import BRIEF, QUICK, SAME, THOROUGH
from emstats.engine.record import FitOptions, generator
from emstats.engine.search import maximize
from emstats.errors import DataError, FitError, silenced
from emstats.inference.estimators import CovarianceRequest
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.prior import imaginary_rows
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.mixture.results import MixtureResults

# A table this small, in cells and in rows, is searched in full throughout.
_FEW_CELLS, _FEW_ROWS = 12, 5_000
# Otherwise a cell is, if its criterion is within BIC's price for this many parameters of the best.
_MARGIN = 3.0
# The best fits of other structures from which a cell starts.
_OTHER_STRUCTURES = 3


class Cell(NamedTuple):
    """A candidate's K, and the label of its structure or None."""

    k: int
    variant: Any


Outcome = MixtureResults | DataError | FitError


def side_by_side(
    models: dict[Cell, MixtureModel],
    tasks: Sequence[Sequence[Cell]],
    fit: Callable[[Cell], MixtureResults],
    n_jobs: int | None,
    progress: bool | None,
) -> dict[Cell, Outcome]:
    """`fit` of each cell, or its error. The cells of one task are fitted in order by one worker."""

    def attempt(cell: Cell) -> Outcome:
        try:
            # The table's status says what the warnings would, and the chosen fit repeats its own.
            with silenced(), np.errstate(all="ignore"):
                results = fit(cell)
        except (DataError, FitError) as error:
            return error
        # A worker sends back the fit alone, since the caller has the data.
        del results.model
        return results

    def attempt_all(task: Sequence[Cell]) -> list[Outcome]:
        return [attempt(cell) for cell in task]

    if next(iter(models.values())).rows_in_memory:
        done = parallel_map(attempt_all, tasks, n_jobs, progress, "Choosing K")
    else:
        done = in_lockstep(attempt_all, tasks, progress, "Choosing K")
    outcomes = {
        cell: end
        for task, ends in zip(tasks, done, strict=True)
        for cell, end in zip(task, ends, strict=True)
    }
    for cell, outcome in outcomes.items():
        if isinstance(outcome, MixtureResults):
            outcome.model = models[cell]
    return outcomes


def _merit(outcome: Outcome) -> tuple[int, float]:
    """A converged, sound fit comes before any other. Of two alike, the higher is the better."""
    if not isinstance(outcome, MixtureResults):
        return 0, 0.0
    is_sound = not (outcome.mle_retvals.get("thin") or outcome.mle_retvals.get("at_floor"))
    return (2 + outcome.converged, outcome.estimate.record.value) if is_sound else (1, 0.0)


class TableSearch:
    """The fits of `models`, by cell. `criterion` gives the number by which a fit would be chosen."""

    def __init__(
        self,
        models: dict[Cell, MixtureModel],
        options: FitOptions,
        request: CovarianceRequest,
        criterion: Callable[[MixtureResults], float] | None,
    ) -> None:
        self.models, self.options, self.request, self.criterion = models, options, request, criterion
        self.counts = sorted({cell.k for cell in models})
        self.outcomes: dict[Cell, Outcome] = {}
        self.searched: set[Cell] = {cell for cell, model in models.items() if model.n_classes == 1}
        self._mixtures: dict[Cell, Mixture] = {}
        self._previews: dict[Cell, tuple[Mixture, Array]] = {}

    def run(self) -> dict[Cell, Outcome]:
        variants = dict.fromkeys(cell.variant for cell in self.models)
        chains = [[Cell(count, variant) for count in self.counts] for variant in variants]
        if not next(iter(self.models.values())).rows_in_memory:
            self._preview(chains)
            chains = [[cell] for cell in self.models]
        self._fit(chains, self._first_look)
        while contenders := [cell for cell in self._contenders() if cell not in self.searched]:
            self.searched.update(contenders)
            # The costliest go first, so that the workers finish together.
            risen = self._fit([[cell] for cell in reversed(contenders)], self._full_search)
            while behind := self._left_behind(risen):
                risen = self._fit([[cell] for cell in behind], self._second_look)
        # A cell that rises may leave the next freer one behind.
        for _ in variants:
            if behind := [cell for cell in self.models if self._nested_above(cell)]:
                self._fit([[cell] for cell in behind], self._second_look)
        if self.request.cov_type == "bootstrap":
            tasks = [[cell] for cell in self.fits]
            self.outcomes |= side_by_side(
                self.models, tasks, self._with_errors, self.options.n_jobs, self.options.progress
            )
        return {cell: self.outcomes[cell] for cell in self.models}

    @property
    def fits(self) -> dict[Cell, MixtureResults]:
        return {cell: fit for cell, fit in dict(self.outcomes).items() if isinstance(fit, MixtureResults)}

    def _fit(self, tasks: list[list[Cell]], fit: Callable[[Cell], MixtureResults]) -> list[Cell]:
        """Keep the better of each cell's fits. Returns the cells that rose."""
        risen, before = [], dict(self.outcomes)
        outcomes = side_by_side(self.models, tasks, fit, self.options.n_jobs, self.options.progress)
        for cell, outcome in outcomes.items():
            (rank, value), (old_rank, old_value) = _merit(outcome), _merit(before.get(cell, FitError()))
            has_risen = (rank, value) > (old_rank, old_value + SAME)
            # A full search has the better record of the same maximum.
            is_level = fit != self._second_look and (rank, value) > (old_rank, old_value - SAME)
            # Even a thin fit is better than one below a model that it holds.
            if fit == self._second_look and self._nested_above(cell) and isinstance(outcome, MixtureResults):
                has_risen |= (
                    cell in self.fits
                    and outcome.estimate.record.value > self.fits[cell].estimate.record.value + 1e-6
                )
            self.outcomes[cell] = outcome if has_risen or is_level else before[cell]
            risen += [cell] * has_risen
        return risen

    def _contenders(self) -> list[Cell]:
        """The cells that could be chosen, and the one below the best, which a poor maximum may hide."""
        fits = self.fits
        is_small = len(self.models) <= _FEW_CELLS and next(iter(self.models.values())).n_units <= _FEW_ROWS
        valid = [cell for cell, fit in fits.items() if not fit.degeneracy]
        if is_small or self.options.n_starts or self.criterion is None or not valid:
            return list(self.models)
        scores = {cell: self.criterion(fit) for cell, fit in fits.items()}
        best = min(valid, key=scores.__getitem__)
        limit, beside = scores[best] + _MARGIN * np.log(fits[best].sample_size), self._in_line(best)

        def contends(cell: Cell) -> bool:
            if cell in beside:
                return cell.k < best.k or scores.get(cell, limit) <= limit
            # A spike's criterion says nothing of what a sound fit could reach.
            return _merit(self.outcomes[cell])[0] > 1 and scores[cell] <= limit

        return [cell for cell in self.models if contends(cell)]

    def _in_line(self, cell: Cell) -> list[Cell]:
        """The cells of the same structure with the next smaller and larger K."""
        place = self.counts.index(cell.k)
        counts = self.counts[max(place - 1, 0) : place + 2]
        return [Cell(count, cell.variant) for count in counts if count != cell.k]

    def _left_behind(self, risen: list[Cell]) -> list[Cell]:
        """The neighbours of cells that rose, if they were searched in full or are now below a smaller K."""

        def is_behind(other: Cell, cell: Cell) -> bool:
            (rank, value), (_, risen_value) = _merit(self.outcomes[other]), _merit(self.outcomes[cell])
            return other in self.searched or (other.k > cell.k and rank == 3 and value < risen_value)

        behind = {other for cell in risen for other in self._in_line(cell) if is_behind(other, cell)}
        return [cell for cell in self.models if cell in behind and cell.k > 1]

    def _nested_above(self, cell: Cell) -> list[Cell]:
        """The cells that are nested in this one, and yet fit better."""
        value = {other: fit.estimate.record.value for other, fit in self.fits.items() if other.k == cell.k}
        own, model = value.get(cell, -np.inf), self.models[cell]
        return [other for other in value if value[other] > own + 1e-6 and model.holds(self.models[other])]

    def _smaller(self, cell: Cell) -> list[Cell]:
        return [other for other in self._in_line(cell) if other.k < cell.k]

    def _preview(self, chains: list[list[Cell]]) -> None:
        """Go up each chain on a sample, so that on distant rows no K has to wait for the one before."""
        options = replace(self.options, n_starts=None, policy=QUICK, progress=False)

        def sample_of(cell: Cell) -> MixtureProblem | None:
            with contextlib.suppress(DataError), silenced():
                problem = self.models[cell].with_objective(self.models[cell].fitting_problem(), options)[0]
                rows = QUICK.growth * problem.sample_rows
                return cast(MixtureProblem, problem.sample(rows, generator(options.rng)))
            return None

        cells = [cell for chain in chains for cell in chain[:-1]]
        for cell, sample in zip(cells, in_lockstep(sample_of, cells, False, ""), strict=True):
            if sample is not None:
                with contextlib.suppress(DataError, FitError), silenced():
                    record = maximize(sample, replace(options, neighbours=self._previewed(cell)))
                    self._previews[cell] = sample.mixture, record.theta

    def _previewed(self, cell: Cell) -> tuple[tuple[Mixture, Array], ...]:
        return tuple(self._previews[other] for other in self._smaller(cell) if other in self._previews)

    def _first_look(self, cell: Cell) -> MixtureResults:
        options = replace(self.options, n_starts=None, policy=QUICK, neighbours=self._previewed(cell))
        results = self._maximize(cell, self._smaller(cell), options)
        # For the next cell of this worker's task.
        self.outcomes[cell] = results
        return results

    def _full_search(self, cell: Cell) -> MixtureResults:
        others = [other for other in self.fits if other.k == cell.k and other != cell]
        # A model never ends below one that it holds, so it must not be tied to a spike of a quick look.
        others = [
            o for o in others if _merit(self.fits[o])[0] > 1 or not self.models[cell].holds(self.models[o])
        ]
        others.sort(key=lambda other: self.fits[other].bic if _merit(self.fits[other])[0] > 1 else np.inf)
        policy = THOROUGH if len(self.models) <= _FEW_CELLS or self.options.n_starts else BRIEF
        neighbours = [cell, *self._in_line(cell), *others[:_OTHER_STRUCTURES]]
        return self._maximize(cell, neighbours, replace(self.options, policy=policy))

    def _second_look(self, cell: Cell) -> MixtureResults:
        to_the_end = replace(QUICK, cycles=THOROUGH.cycles, climbing_work=np.inf, most_iterations=np.inf)
        policy = to_the_end if cell in self.searched else QUICK
        neighbours = [*self._in_line(cell), *self._nested_above(cell)]
        return self._maximize(cell, neighbours, replace(self.options, n_starts=None, policy=policy))

    def _maximize(self, cell: Cell, neighbours: list[Cell], options: FitOptions) -> MixtureResults:
        fits, model = self.fits, self.models[cell]
        starts = tuple((self._mixture(n), fits[n].estimate.record.theta) for n in neighbours if n in fits)
        options = replace(options, n_jobs=1, progress=False, neighbours=starts + options.neighbours)
        setup, record = model.search_maximum(options)
        problem = cast(MixtureProblem, setup.problem)
        self._mixtures[cell] = problem.mixture
        request = self.request
        if request.cov_type == "bootstrap":
            request = CovarianceRequest.read(None, None, model)
        results = model.results_from(setup, record, self.options, request)
        # The table needs the entropy, which is cheapest while the blocks are at hand.
        results.take_sums(problem)
        return results

    def _mixture(self, cell: Cell) -> Mixture:
        """What a fit's theta means. It may hold a user's family, which could not be sent from a worker."""
        if cell not in self._mixtures:
            self._mixtures[cell] = cast(MixtureProblem, self.models[cell].fitting_problem().problem).mixture
        return self._mixtures[cell]

    def _with_errors(self, cell: Cell) -> MixtureResults:
        model, options = self.models[cell], replace(self.options, n_jobs=1, progress=False)
        estimate = replace(self.fits[cell].estimate, options=options, request=self.request)
        return type(self.fits[cell])(model, estimate, model.estimate_covariance(estimate))


def fit_all(
    models: dict[Cell, MixtureModel],
    method: str,
    options: dict[str, Any],
    score: Callable[[MixtureResults], float] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[Cell, Outcome]:
    """Each cell by the model's `method`. If all fail, the first error is raised."""
    if method == "fit":
        search = dict(options)
        cov_type, cov_kwds = search.pop("cov_type", None), search.pop("cov_kwds", None)
        request = CovarianceRequest.read(cov_type, cov_kwds, next(iter(models.values())))
        search["prior"] = imaginary_rows(search.get("prior"))
        outcomes = TableSearch(
            models, FitOptions(**search, n_jobs=n_jobs, progress=progress), request, score
        ).run()
    else:

        def fit(cell: Cell) -> MixtureResults:
            return getattr(models[cell], method)(**options, n_jobs=1, progress=False)

        outcomes = side_by_side(models, [[cell] for cell in models], fit, n_jobs, progress)
    errors = [outcome for outcome in outcomes.values() if isinstance(outcome, Exception)]
    if len(errors) == len(outcomes):
        raise errors[0]
    return outcomes
