"""The parametric bootstrap test of K components against more."""

from dataclasses import dataclass, field, replace

import numpy as np

from emstats._typing import Array, Seed
from emstats.engine.parallel import parallel_map
from emstats.engine.record import FitOptions
from emstats.errors import DataError, FitError, check_count, checked_options, warn
from emstats.inference.bootstrap import replicate_seeds
from emstats.models.mixture.results import MixtureResults
from emstats.results.formats import html_block, html_row
from emstats.results.truncated import as_seen
from emstats.selection.comparison import check_comparable


@dataclass(frozen=True)
class BootstrapLRT:
    """The outcome of `bootstrap_lrt`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        (1 + replicates at least as large) / (1 + replicates).
    n_failed : int
        Replicates left out because a model had no valid fit to them.
    replicates : numpy.ndarray
        The statistics of the others.

    Examples
    --------
    >>> import emstats as em
    >>> waiting = em.datasets.load("faithful")[["waiting"]]
    >>> one, two = (em.GaussianMixture(waiting, n_components=k).fit(n_starts=2) for k in (1, 2))
    >>> test = em.bootstrap_lrt(one, two, reps=3)
    >>> round(test.statistic), len(test.replicates)
    (123, 3)
    """

    statistic: float
    pvalue: float
    n_failed: int
    replicates: Array = field(repr=False)

    def _repr_html_(self) -> str:
        facts = {"statistic": f"{self.statistic:.3f}", "p-value": f"{self.pvalue:.4g}"}
        facts |= {"replicates": str(len(self.replicates)), "failed": str(self.n_failed)}
        rows = (html_row(fact, [0]) for fact in facts.items())
        return html_block(["<table><caption>Bootstrap test</caption>", *rows, "</table>"])


def refuse_survey(has_sampling_weights: bool, cov_type: str | None) -> None:
    if has_sampling_weights or cov_type == "survey":
        cause = "sampling_weights" if has_sampling_weights else "cov_type='survey'"
        raise DataError(
            f"The bootstrap test simulates a simple random sample, so it does not hold with {cause}. Compare "
            "the fits by BIC, or use Wald tests."
        )


@checked_options
def bootstrap_lrt(
    smaller: MixtureResults,
    larger: MixtureResults,
    reps: int = 199,
    rng: Seed = 0,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BootstrapLRT:
    """Test a mixture against one with more components, by simulating from the smaller.

    The statistic has no chi-squared distribution here. Each replicate is searched as the real data
    were, since a weaker search would make the real gain look too large.

    Parameters
    ----------
    smaller, larger : MixtureResults
        Unpenalised fits of the same rows.
    reps : int
        The number of simulated data sets.
    rng : int or numpy.random.Generator
        The seed. The result does not depend on `n_jobs`.
    n_jobs, progress
        As for `fit`.

    Returns
    -------
    BootstrapLRT

    References
    ----------
    McLachlan (1987), On bootstrapping the likelihood ratio test statistic for the number of components
    in a normal mixture, Appl. Stat. 36.

    Examples
    --------
    >>> import emstats as em
    >>> waiting = em.datasets.load("faithful")[["waiting"]]
    >>> one, two = (em.GaussianMixture(waiting, n_components=k).fit(n_starts=2) for k in (1, 2))
    >>> em.bootstrap_lrt(one, two, reps=9).pvalue
    0.1
    """
    check_count("reps", reps)
    FitOptions(n_jobs=n_jobs)
    fits = {"smaller": smaller, "larger": larger}
    check_comparable(fits)
    for name, fit in fits.items():
        if not isinstance(fit, MixtureResults) or not fit.is_maximum_likelihood:
            raise DataError(f"bootstrap_lrt needs unpenalised fits of mixtures, and {name} is not one.")
        refuse_survey(fit.model.has_sampling_weights, fit.cov_type)
    if larger.k_params <= smaller.k_params or larger.n_components < smaller.n_components:
        raise DataError(
            "bootstrap_lrt takes the smaller model first, and the second must have more parameters."
        )

    smaller.model.data.require_rows("bootstrap_lrt")
    if (smaller.model.data.rows.weights % 1).any():
        raise DataError("A parametric bootstrap repeats rows, so freq_weights must be whole numbers.")

    def replicate(seed: int) -> float:
        generator, values = np.random.default_rng(seed), []
        response = as_seen(smaller.distribution(smaller.model.repeated_rows())).replicate(generator)
        for fit in (smaller, larger):
            model = fit.model.with_rows(replace(fit.model.repeated_rows(), response=response))
            options = replace(fit.estimate.options, method="em", rng=generator, progress=False)
            try:
                setup, record = model.search_maximum(options)
            except (DataError, FitError):
                return np.nan
            values.append(model.estimate_from(setup, record, options, fit.estimate.request).llf)
        return max(2 * (values[1] - values[0]), 0.0)

    draws = np.array(parallel_map(replicate, replicate_seeds(rng, reps), n_jobs, progress, "Bootstrap test"))
    replicates = draws[~np.isnan(draws)]
    failed = reps - len(replicates)
    if not len(replicates):
        raise FitError(f"All {reps} simulated data sets failed to be fitted. Compare the fits by BIC.")
    if failed > 0.1 * reps:
        warn("ConvergenceWarning", f"{failed} of {reps} replicates had no valid fit and were left out.")
    statistic = max(2 * (larger.llf - smaller.llf), 0.0)
    exceeding = int((replicates >= statistic - 1e-6).sum())
    return BootstrapLRT(statistic, (1 + exceeding) / (1 + len(replicates)), failed, replicates)
