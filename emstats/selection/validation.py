"""Cross-validation of the candidates in a search over the number of components."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.parallel import parallel_map
from emstats.engine.record import generator
from emstats.errors import DataError, FitError, check_count, silenced, warn
from emstats.formula.rows import Rows
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.folds import deal
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.results import MixtureResults
from emstats.selection.table import Cell, fit_all

_FOLDS = 5
# A unit that is 10,000 times less likely held out than in the fit to all has met a probability near 0.
_SURPRISE = 2 * np.log(1e4)
_NO_CHANCE = (
    "Its fit to the other folds gives a held-out row no probability, as when a class has a probability of 0 "
    "for an answer. Pass prior='weak'."
)


class Scores(NamedTuple):
    """By candidate: the two columns, `cv` with the worst surprises capped, and why one has none of these."""

    cv: dict[Cell, float]
    cv_se: dict[Cell, float]
    capped: dict[Cell, float]
    failures: dict[Cell, str]


def _beyond(columns: Array, known: Array) -> Array:
    """The rows that have something, such as a level, of which the `known` rows show nothing."""
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    columns = columns / np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(columns[:, known] @ columns[:, known].T)
    return np.asarray((np.abs(vectors[:, values < 1e-13].T @ columns) > 1e-5).any(axis=0))


class CrossValidation:
    """The folds of a model's units. `held_out` is the share of each unit in each, (folds, units).

    Levels, knots and centres stay those of all the rows. They do not depend on the response.
    """

    def __init__(self, model: MixtureModel, folds: int | None, options: dict[str, Any]) -> None:
        folds = _FOLDS if folds is None else check_count("folds", folds, least=2)
        model.data.require_rows("criterion='cv'")
        self.rows, self.options = model.data.rows, {**options}
        cov_type, cov_kwds = self.options.pop("cov_type", None), self.options.pop("cov_kwds", None)
        self.clusters = CovarianceRequest.read(cov_type, cov_kwds, model).clusters
        if cov_type == "survey" and dict(cov_kwds or {}).get("psu") is None:
            # Each repeat of a row was then drawn on its own, and is dealt on its own.
            self.clusters = None
        block, rng = model.block(self.rows), generator(options.get("rng", 0))
        self.weights, self.counts = block.unit_weights, block.unit_counts
        self.unit_of = np.arange(len(self.rows)) if self.rows.grouping is None else self.rows.grouping.codes
        if self.clusters is None:
            order = rng.permutation(block.n_units)
            self.held_out = deal(self.counts[order], folds, rng)[:, np.argsort(order)]
        else:
            present = np.bincount(self.clusters, self.counts) > 0
            order = rng.permutation(len(present))
            self.held_out = deal(present[order], folds, rng)[:, np.argsort(order)[self.clusters]]
        self._keep_the_indispensable(model)

    def _keep_the_indispensable(self, model: MixtureModel) -> None:
        """A unit is not held out if the others lack one of its levels, for no fit to them could score it."""
        matrices, levels = self.rows.matrices, model.response_levels(self.rows)
        if (labels := self.rows.known_labels) is not None:
            levels = np.vstack([levels, labels == np.arange(labels.max() + 1)[:, None]])
        designs = [np.vstack([matrices[role] for role in ("exog", "shared") if role in matrices])]
        designs += [matrices["membership"]] if "membership" in matrices else []
        kept = 0.0
        for shares in self.held_out:
            known = (shares[self.unit_of] < 1) & (self.rows.weights > 0)
            unseen = levels[~levels[:, known].any(axis=1)].any(axis=0)
            beyond = np.any([unseen, *(_beyond(design, known) for design in designs)], axis=0)
            units = np.unique(self.unit_of[beyond & (self.rows.weights > 0)])
            kept, shares[units] = kept + shares[units] @ self.counts[units], 0.0
        if kept > 0.5 * self.counts.sum():
            raise DataError(
                "Most rows have a level that the other folds lack, so they cannot be held out. Merge the "
                "rare levels, or choose another criterion."
            )
        if kept > 0.05 * self.counts.sum():
            warn(
                "ValueWarning",
                f"{kept / self.counts.sum():.0%} of the data are never held out, since the other folds lack "
                "one of their levels. The criterion is of the rest.",
            )

    def _part(self, shares: Array) -> Rows:
        """The rows of the units, each as often as its share says."""
        of_rows = shares[self.unit_of]
        rows = self.rows.take(taken := np.flatnonzero(of_rows))
        if "freq_weights" not in rows.per_row:
            return rows
        counts = rows.per_row["freq_weights"] * of_rows[taken]
        return replace(rows, per_row={**rows.per_row, "freq_weights": counts})

    def _fold(self, shares: Array, models: dict[Cell, MixtureModel], method: str) -> dict[Cell, Array | str]:
        """For each candidate, the log-likelihood of every unit under the fold's fit, or why there is none."""
        training = self._part(1 - shares)
        # A search takes every structure at every K. They come from the largest, which has any point mass.
        variants = {cell.variant: model for cell, model in models.items()}
        variants = {label: model.with_rows(training) for label, model in variants.items()}
        counts = sorted({cell.k for cell in models})
        grid = {Cell(k, label): own.with_components(k) for k in counts for label, own in variants.items()}
        try:
            with silenced():
                outcomes = fit_all(grid, method, self.options, lambda fit: fit.aic, 1, False)
        except (DataError, FitError) as error:
            return dict.fromkeys(models, str(error))

        def scored(outcome: Any) -> Array | str:
            if not isinstance(outcome, MixtureResults):
                return str(outcome)
            values = np.where(shares * self.weights > 0, outcome.unit_loglikes(self.rows), 0.0)
            return values if np.isfinite(values).all() else _NO_CHANCE

        return {cell: scored(outcomes[cell]) for cell in models}

    def scores(
        self, fits: dict[Cell, MixtureResults], method: str, n_jobs: int | None, progress: bool | None
    ) -> Scores:
        """Cross-validate the candidates whose `fits` to all the rows these are."""
        models = {cell: fit.model for cell, fit in fits.items()}
        folds = parallel_map(
            lambda shares: self._fold(shares, models, method),
            list(self.held_out),
            n_jobs,
            progress,
            "Cross-validation",
        )
        failures = {cell: own for fold in folds for cell, own in fold.items() if isinstance(own, str)}
        losses = {
            cell: -2 * np.array([fold[cell] for fold in folds]) for cell in models if cell not in failures
        }
        totals = {cell: self._total(own) for cell, own in losses.items()}
        best = min(totals, key=totals.__getitem__, default=None)
        errors = {cell: self._error(own - losses[best]) for cell, own in losses.items() if best}
        capped = {
            cell: self._total(np.minimum(own, _SURPRISE - 2 * fits[cell].unit_loglikes(self.rows)))
            for cell, own in losses.items()
        }
        return Scores(totals, errors, capped, failures)

    def _total(self, losses: Array) -> float:
        return float((losses * self.held_out * self.weights).sum())

    def _error(self, losses: Array) -> float:
        """That of the weighted sum of the losses (folds, units), taking the fits as given."""
        weights = self.held_out * self.weights
        deviations = weights * (losses - np.average(losses, weights=weights))
        if self.clusters is not None:
            return float(np.linalg.norm(np.bincount(self.clusters, deviations.sum(axis=0))))
        counts = self.held_out * self.counts
        return float(np.sqrt((deviations**2 / np.where(counts > 0, counts, 1.0)).sum()))
