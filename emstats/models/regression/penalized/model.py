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
        """Fit with a penalty that shrinks coefficients, and so selects the terms of each component.

        It maximises ``l - n sum_k pi_k sum_j p_k(|beta_kj|)``, where l is the log-likelihood, pi_k the share
        of component k, and n is `nobs`, which counts rows and not binomial trials. Intercepts, scales and
        membership coefficients are not penalised. There may be more columns than rows.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "adaptive_lasso", "elastic_net", "ridge"}
            The penalty function p. All but "ridge" can set a coefficient to exactly 0.
        alpha : float or sequence of float, optional
            The weight of the penalty: one number, or one for each component. By default `tuning` chooses it.
            For a lasso with one component, glmnet's lambda is alpha for a Poisson response, and alpha over
            the mean number of trials for a binomial.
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
            SCAD and MCP do not shrink a coefficient that exceeds ``a * alpha``, after any standardising. By
            default 3.7 for SCAD and 3 for MCP.
        L1_wt : float, optional
            The lasso's share of the elastic net. By default 0.5.
        method : {"cd", "lqa"}
            The M-step: coordinate descent, or the local quadratic approximation.
        start_params : array_like, mapping or pandas.Series, optional
            The one start to use.
        n_starts : int, optional
            The number of starts of the initial fit, and of the penalised fit if alpha is given.
        maxiter : int
            The most iterations that one start may take.
        tol : float
            The largest violation allowed of the conditions for a maximum (KKT), in standard deviations of
            the score. With 0, exactly `maxiter` plain EM steps are taken.
        rng : int, numpy.random.Generator or None
            Seeds the starts and the folds.
        n_jobs : int, optional
            Accepted as in `fit`, but a penalised fit uses one process.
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
        Fan and Li (2001), Variable selection via nonconcave penalized likelihood and its oracle properties,
        JASA 96.
        Tibshirani (1996), Regression shrinkage and selection via the lasso, JRSS B 58.

        Examples
        --------
        The prestige of a student's department (phd) is dropped.

        >>> import emstats as em
        >>> papers = em.datasets.load("biochemists")
        >>> model = em.MixtureRegression.from_formula(
        ...     "art ~ phd + ment + kid5", papers, family="poisson", n_components=1
        ... )
        >>> model.fit_regularized().coef[0].round(2).to_dict()
        {'Intercept': 0.3, 'phd': 0.0, 'ment': 0.03, 'kid5': -0.1}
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
