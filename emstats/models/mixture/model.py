"""What the public mixture models share."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from emstats._typing import Array, Params, Seed
from emstats.engine.blocks import Blocks
from emstats.engine.record import MAXITER, TOL, FitOptions, FitRecord, shows_progress
from emstats.engine.reserve import MOST_NEWTON_PARAMETERS
from emstats.errors import DataError, FitError, check_count, check_option_names, checked_options, list_names
from emstats.formula.data import ModelData
from emstats.formula.reading import Formulas, read_formula
from emstats.formula.rows import Rows
from emstats.inference.constraints import Constraints
from emstats.inference.estimators import CovarianceRequest, DistantClusters
from emstats.inference.parameters import Parametrization
from emstats.inference.surface import Surface
from emstats.inference.weights import weight_cautions
from emstats.limits import MAX_COMPONENTS
from emstats.models.base import Fit, Setup
from emstats.models.mixture.block import Block, block_of
from emstats.models.mixture.constrained import ConstrainedProblem
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership, membership_for
from emstats.models.mixture.prior import imaginary_rows
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.tabular.model import FormulaModel
from emstats.partitioned import is_dask
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts, LikelihoodKey

# Under constraints each numbering of one fit is a maximum of its own, and so less of a sign of unseen ones.
_SHARE_OF_PATIENCE = 1 / 5


def check_components(n_components: int) -> int:
    return check_count("n_components", n_components, most=MAX_COMPONENTS)


def listed_covariances(options: dict[str, Any], every: Sequence[str]) -> list[Any]:
    """The structures that a search's `options` list, which it removes from them. "all" is `every` one."""
    listed = options.pop("covariance", None)
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        return [] if listed is None else list(every) if listed == "all" else [listed]
    if not (names := list(listed)):
        raise DataError("covariance is empty. List the structures to try, or pass 'all'.")
    return names


def _labelled_weight(block: Block) -> float:
    return 0.0 if block.labels is None else float(block.unit_counts @ (block.labels >= 0))


@saved(None, "n_components")
class MixtureModel(FormulaModel[Fit]):
    """A finite mixture whose units are rows, or groups of rows."""

    n_components: int
    _block_rows: int | None = None

    @abstractmethod
    def _columns(self, rows: Rows) -> Mapping[str, Array]:
        """The arrays that the components read, in the data's own units."""

    @abstractmethod
    def natural_mixture(self) -> tuple[Mixture, Parametrization]:
        """The mixture that reads `_columns`, and its Parametrization. Neither needs any rows."""

    @staticmethod
    def _read_table(formulas: Formulas, data: Any, *args: Any) -> ModelData:  # type: ignore[override]
        if not is_dask(data):
            return read_formula(formulas, data, *args)
        from emstats.partitioned.reading import read_partitioned

        return read_partitioned(formulas, data, *args)

    @checked_options
    def fit(
        self,
        start_params: Params | None = None,
        *,
        method: str = "em",
        n_starts: int | None = None,
        maxiter: int = MAXITER,
        tol: float = TOL,
        rng: Seed = 0,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        disp: bool | int | None = None,
        prior: str | float | None = None,
    ) -> Fit:
        """Fit the mixture by maximum likelihood, from many starts.

        The likelihood has several maxima. The highest is returned, passing over those with a thin component:
        one that rests on very few rows, or is a narrow spike. If every maximum has one, the least thin is
        returned with a warning.

        Parameters
        ----------
        start_params : array_like, mapping or pandas.Series, optional
            Starting values, in the order or under the names of a fit's `params`. If given, no other start
            is tried.
        method : str
            "em" (accelerated, with a Newton finish), "plain_em", "variational", "newton",
            "scoring", "bfgs", "cg", "steepest", "coordinate" or "secant".
        n_starts : int, optional
            The number of starts. Above 100 it is a minimum, and more may be run. By default the search goes
            on while its starts find new maxima, and stops once they agree.
        maxiter : int
            The most iterations that one start may take.
        tol : float
            The fit has converged when its squared distance from the maximum, in standard errors, is below
            this.
        rng : int, numpy.random.Generator or None
            Seeds the starts and the bootstrap.
        cov_type : {"louis", "opg", "HC0", "HC1", "cluster", "survey", "bootstrap"}, optional
            The kind of standard errors. "louis", the default, uses the observed information, and "opg" the
            outer product of the scores. "HC0" and "HC1" are robust (sandwich) errors, and "cluster" and
            "survey" also allow for clusters or a survey's design. With sampling weights the default is "HC0".
        cov_kwds : dict, optional
            Options of `cov_type`. For "cluster": "groups" (a column name or an array) and "use_correction".
            For "bootstrap": "reps" (200 by default) and "rng". For "survey": any of "strata", "psu" (the
            primary sampling unit) and "fpc" (the number of such units in the stratum's population).
        n_jobs : int, optional
            The number of processes for the bootstrap. By default a long one uses all cores.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after a second, on a terminal or in a
            notebook.
        disp : bool, optional
            statsmodels' name for `progress`.
        prior : None, "weak" or float
            None is maximum likelihood. A number gives the posterior mode under a prior worth that
            many imaginary rows, shared equally by the components, which keeps their spreads and
            shares away from zero. "weak" is 1. `llf`, `aic` and `bic` do not include the prior.

        Returns
        -------
        MixtureResults

        Raises
        ------
        DataError
            If the data or an option cannot be used.
        FitError
            If every start fails.

        References
        ----------
        Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
        JRSS B 39.
        Louis (1982), Finding the observed information matrix when using the EM algorithm, JRSS B 44.
        Varadhan and Roland (2008), Simple and globally convergent methods for accelerating the convergence
        of any EM algorithm, Scand. J. Stat. 35.
        """
        progress = shows_progress(progress, disp)
        options = FitOptions(method, n_starts, maxiter, tol, rng, n_jobs, progress, imaginary_rows(prior))
        return self._fit_and_warn(options, cov_type, cov_kwds, start_params)

    def fit_constrained(self, constraints: Any, start_params: Params | None = None, **options: Any) -> Fit:
        """Fit under linear constraints, which fix parameters or tie them across components.

        A constraint on component 1 goes to whichever component it suits best, which need not be component 1
        of the unconstrained fit. To constrain that very one, pass that fit's `params` as `start_params`.
        Components with different constraints keep their numbers, and are not sorted by share.

        Parameters
        ----------
        constraints : str, list of str, dict, array_like or tuple
            As for `Results.t_test`, such as ``"x[0] = x[1], I(x ** 2)[1] = 0"``. A dict gives values to fix.
        start_params, **options
            As for `fit`. A start is moved to the nearest point that meets the constraints.

        Returns
        -------
        MixtureResults
            Its `k_params` counts the free parameters. A fixed one has a standard error of 0 and no test.

        Raises
        ------
        DataError
            If the constraints contradict each other, or put a parameter on the edge of its range.

        References
        ----------
        Aitchison and Silvey (1958), Maximum-likelihood estimation of parameters subject to restraints, Ann.
        Math. Stat. 29.

        Examples
        --------
        Make one line the diagonal, on which the tuning equals the stretch.

        >>> import emstats as em
        >>> model = em.MixtureRegression.from_formula("tuned ~ stretchratio", em.datasets.load("tone"))
        >>> model.fit_constrained("Intercept[1] = 0, stretchratio[1] = 1", n_starts=5).coef.round(2)
                         0    1
        Intercept     1.56  0.0
        stretchratio  0.22  1.0
        """
        check_option_names("fit_constrained", options, inspect.signature(MixtureModel.fit).parameters)
        cov_type, cov_kwds = options.pop("cov_type", None), options.pop("cov_kwds", None)
        options["prior"] = imaginary_rows(options.get("prior"))
        options["progress"] = shows_progress(options.get("progress"), options.pop("disp", None))
        options["constraints"] = Constraints.read(constraints, self.natural_mixture()[1].parameters)
        return self._fit_and_warn(FitOptions(**options), cov_type, cov_kwds, start_params)

    def with_objective(self, setup: Setup, options: FitOptions) -> Setup:
        assert isinstance(setup.problem, MixtureProblem)
        if not setup.problem.n_unlabelled and (count := self.membership_model.n_labelled) < self.n_components:
            raise DataError(
                f"Every row has one of the {count} labels of {self._labels_name!r}, which leaves none for "
                f"component {count}. Use n_components={count}."
            )
        problem = setup.problem.with_prior(options.prior) if options.prior else setup.problem
        if options.constraints is None:
            return setup._replace(problem=problem)
        if problem.n_params > MOST_NEWTON_PARAMETERS:
            raise DataError(
                f"fit_constrained takes at most {MOST_NEWTON_PARAMETERS} parameters, and the model has "
                f"{problem.n_params:,}. Use a smaller one."
            )
        with np.errstate(all="ignore"):
            start = np.nan_to_num(problem.starts(1, np.random.default_rng(0)).thetas[0])
            surface = Surface(options.constraints, setup.parametrization, start)
        return setup._replace(problem=ConstrainedProblem(problem, surface))

    def search_maximum(
        self, options: FitOptions, start_params: Params | None = None
    ) -> tuple[Setup, FitRecord]:
        """Under constraints, the search also starts from the fit without them."""
        is_search = start_params is None and options.n_starts != 1 and self.n_classes > 1
        if options.constraints is not None and is_search:
            with suppress(FitError):
                free = replace(options, constraints=None, method="em", maxiter=MAXITER, tol=TOL)
                options = replace(options, neighbours=((None, self._search(free, None)[1].theta),))
            patience = options.policy.patience * _SHARE_OF_PATIENCE
            options = replace(options, policy=replace(options.policy, patience=patience))
        return self._search(options, start_params)

    def _search(self, options: FitOptions, start_params: Params | None) -> tuple[Setup, FitRecord]:
        return super().search_maximum(options, start_params)

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        if options.prior:
            record = replace(record, details={**record.details, "prior": options.prior})
        if options.constraints is not None and record.details["n_best"] < min(
            3, record.details["n_starts"] / 10
        ):
            # The starts are fewer than in a free fit, so two that agree are weaker evidence.
            record = replace(record, details={**record.details, "in_doubt": True})
        estimate = super().estimate_from(setup, record, options, request)
        if isinstance(setup.problem, ConstrainedProblem):
            equations = list_names(options.constraints.equations(setup.parametrization.names), 30)
            note = f"The fit is under the constraints {equations}."
            params = setup.problem.surface.solved.exactly(estimate.params)
            estimate = replace(estimate, params=params, notes=(*estimate.notes, note))
        if options.prior or record.details.get("floored"):
            estimate = replace(estimate, llf=self.loglike(estimate.params))
        return estimate.warning_of(*weight_cautions(self.data))

    def results_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Fit:
        results = super().results_from(setup, record, options, request)
        if not self.rows_in_memory:
            cast(Any, results).take_sums(setup.problem)
        return results

    def with_components(self, n_components: int) -> Self:
        """The same model with another number of components."""
        model = copy.copy(self)
        model.n_components = check_components(n_components)
        return model

    def why_not_comparable(self, other: Self) -> str | None:
        """Why the likelihood of `other`, this model with another K, is of another kind, if it is."""
        return None

    def holds(self, other: Self) -> bool:
        """Whether `other`, one of this model's `variants`, must never fit better, being nested in it."""
        return False

    def repeated_rows(self) -> Rows:
        """The rows without their frequency weights, which must be whole."""
        return self.data.rows.repeated()

    def with_rows(self, rows: Rows) -> Self:
        """The same model of other rows."""
        return self.with_data(ModelData(self.data.recipe, rows))

    def response_levels(self, rows: Rows) -> Array:
        """Whether each row has each level of a response that has levels, (levels, rows)."""
        return np.empty((0, len(rows)))

    def variants(self, options: dict[str, Any]) -> dict[Any, Self]:
        """The models to try for each K in a search, by label. It removes the `options` that list them."""
        return {None: self}

    @property
    def membership_model(self) -> Membership:
        design = self.data.recipe.designs.get("membership")
        levels = self.data.recipe.known_levels
        if len(levels) > self.n_classes:
            raise DataError(
                f"{self._labels_name!r} has {len(levels):,} labels ({list_names(map(repr, levels), 6)}), but "
                f"the model has {self.n_classes} component{'s' * (self.n_classes > 1)}. Raise n_components, "
                "or make known_labels missing where a row's component is not known."
            )
        return membership_for(self.n_classes, None if design is None else design.names, len(levels))

    @property
    def n_classes(self) -> int:
        """The components, with any that `n_components` does not count."""
        return self.n_components

    @property
    def _labels_name(self) -> str:
        return self.data.recipe.row_options.get("known_labels") or "known_labels"

    def _check_labels(self) -> None:
        """Refuse more known labels than components, and unlike ones in a group."""
        if self.membership_model.n_labelled and self.rows_in_memory:
            _ = self.data.rows.known_labels

    def likelihood_key(self) -> LikelihoodKey:
        if not self.data.recipe.known_levels:
            return super().likelihood_key()
        hashes = self.data.gather(Rows.fingerprint, self.data.recipe.response_may_be_missing, True)
        return {**super().likelihood_key(), "known_labels": sum(hashes) % 2**64}

    @property
    def n_units(self) -> float:
        """The n of the information criteria: groups if there are any, otherwise rows."""
        return self.data.n_groups or self.nobs

    def distant_clusters(self, **columns: Any) -> DistantClusters | None:
        if not hasattr(self.data, "map_rows"):
            return None
        from emstats.partitioned.clusters import read_clusters

        return read_clusters(cast(Any, self.data), **columns)

    def count_units(self) -> float:
        return self.n_units if self.data.n_groups else self.nobs

    def block(self, rows: Rows) -> Block:
        design = self.data.recipe.designs.get("membership")
        return block_of(rows, self._columns(rows), () if design is None else design.names)

    def split_rows(self, rows: Rows, key: int = 0) -> list[Block]:
        return replace(self.block(rows), key=key).split(self._block_rows)

    def blocks(self, rows: Rows | None = None) -> Blocks:
        """The given rows, or the model's own, in blocks."""
        if rows is not None:
            return Blocks(self.split_rows(rows))
        # The function may travel to the rows, and must not take them along.
        model = self if self.rows_in_memory else self.with_data(self.data.without_rows())
        return self.data.blocks(model.split_rows)

    def _likelihood(self) -> Setup:
        mixture, parametrization = self.natural_mixture()
        return Setup(MixtureProblem(mixture, self.blocks()), parametrization)

    def _parameter_names(self) -> list[str]:
        return self.natural_mixture()[1].names

    def _settings(self) -> Facts:
        return [("n_components", str(self.n_components))]

    def summary_facts(self) -> Facts:
        groups = [("No. Groups", f"{self.n_units:.12g}")] if "groups" in self.data.recipe.row_options else []
        facts = [*super().summary_facts(), *groups, ("No. Components", str(self.n_components))]
        if self.data.recipe.known_levels:
            facts.append(("Known labels", f"{self.blocks().reduce(_labelled_weight):.12g}"))
        return facts

    def problem_by_unit(self) -> Setup:
        """`fitting_problem` in the same coordinates, with every unit in its place."""
        return self.fitting_problem()
