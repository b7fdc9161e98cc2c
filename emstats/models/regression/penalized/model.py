"""The penalised fit of the regression models."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from emstats._typing import Params, Seed
from emstats.engine.record import MAXITER, FitOptions, shows_progress
from emstats.errors import checked_options
from emstats.models.base import Fit
from emstats.models.regression.base import RegressionModel
from emstats.models.regression.penalized.results import PenalizedResults


class Regularizable(RegressionModel[Fit]):
    """Gives a regression model its `fit_regularized`."""

    @checked_options
    def fit_regularized(
        self,
        penalty: str = "scad",
        alpha: ArrayLike | None = None,
        *,
        standardize: bool = True,
        refit: bool = False,
        exempt: str | Sequence[str] | None = None,
        tuning: str | None = None,
        folds: int | None = None,
        a: float | None = None,
        L1_wt: float | None = None,
        method: str = "cd",
        start_params: Params | None = None,
        n_starts: int | None = None,
        maxiter: int = MAXITER,
        tol: float = 1e-8,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        disp: bool | int | None = None,
    ) -> PenalizedResults:
        """Maximise h = l - n sum_k pi_k sum_j p_k(|beta_kj|), which selects terms in each component.

        n is `nobs`, which counts rows and not binomial trials. Intercepts, scales and membership
        coefficients are not penalised. There may be more columns than rows.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "adaptive_lasso", "elastic_net", "ridge"}
            The function p.
        alpha : float or sequence of float, optional
            The weight of the penalty: one, or one for each component. By default it is tuned.
            It is per row, and glmnet's lambda per trial: for one binomial component, lambda is
            alpha over the mean number of trials. For one Poisson component lambda is alpha.
        standardize : bool
            Whether the penalty acts on coefficients freed of the units of the columns and of the
            response. Estimates are in the data's own units either way.
        refit : bool
            Whether to refit the selected terms without penalty, with Louis standard errors.
        exempt : str or list of str, optional
            Terms or design columns that are not penalised.
        tuning : {"bic", "ebic", "gcv", "cv"}, optional
            What chooses alpha. By default BIC, or the extended BIC where there are too many columns
            for the rows.
        folds : int, optional
            The number of folds for tuning="cv". By default 5.
        a : float, optional
            SCAD (3.7) and MCP (3) are level beyond a * alpha.
        L1_wt : float, optional
            The lasso's share of the elastic net. By default 0.5.
        method : {"cd", "lqa"}
            The M-step: coordinate descent, or the local quadratic approximation.
        start_params : array_like, mapping or pandas.Series, optional
            The one start to use.
        n_starts : int, optional
            The number of starts of the first fit, and of the penalised fit if alpha is given.
        maxiter : int
            The most iterations that one start may take.
        tol : float
            The largest violation of the KKT conditions allowed, in standard deviations of the score.
            With 0, there are `maxiter` plain EM steps.
        rng : int, numpy.random.Generator or None
            Seeds the starts and the folds.
        n_jobs : int, optional
            Accepted as in `fit`. A path is followed by one worker.
        progress, disp : bool, optional
            As for `fit`.

        Returns
        -------
        PenalizedResults

        Raises
        ------
        DataError
            If the data or an option cannot be used.
        FitError
            If every start fails.

        References
        ----------
        Khalili and Chen (2007), Variable selection in finite mixture of regression models, JASA 102.

        Examples
        --------
        >>> import emstats as em
        >>> papers = em.datasets.load("biochemists")
        >>> model = em.MixtureRegression.from_formula("art ~ phd + ment", papers, family="poisson")
        >>> model.fit_regularized().coef.loc["phd"].tolist()
        [0.0, 0.0]
        """
        from emstats.models.regression.penalized.arguments import regularize

        return regularize(
            self,
            penalty,
            alpha,
            FitOptions("em", n_starts, maxiter, tol, rng, n_jobs, shows_progress(progress, disp)),
            standardize=standardize,
            refit=refit,
            exempt=exempt,
            tuning=tuning,
            folds=folds,
            method=method,
            start_params=start_params,
            a=a,
            L1_wt=L1_wt,
        )
