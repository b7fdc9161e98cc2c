"""What the models of a table share: reading a formula or arrays, and describing the data."""

import copy
import inspect
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, TableLike
from emstats.errors import DataError, check_option_names, list_names
from emstats.formula.arrays import read_arrays
from emstats.formula.censored import Censored
from emstats.formula.data import DetachedData, ModelData
from emstats.formula.design import Design, Product
from emstats.formula.reading import Formulas, read_formula
from emstats.formula.recipe import ResponseForm
from emstats.formula.rows import Rows
from emstats.formula.variables import capture
from emstats.inference.survey import SurveyDesign, read_design
from emstats.inference.weights import SAMPLING, with_rescaled_weights
from emstats.models.base import Fit, Model
from emstats.records import saved
from emstats.results.estimate import Facts, LikelihoodKey

# What a constructor takes as its response.
Endog: TypeAlias = TableLike | Censored | ModelData


@saved(None, "data")
class FormulaModel(Model[Fit]):
    """A model of a table. Its constructor takes arrays, or as `endog` what `from_formula` has read."""

    # Constructor options that are formulas, those with a value per row, and defaults of the former.
    _formula_options: ClassVar[tuple[str, ...]] = ()
    _row_options: ClassVar[tuple[str, ...]] = ()
    _default_formulas: ClassVar[Mapping[str, str]] = {}
    _response_form: ClassVar[ResponseForm] = ResponseForm()
    # Whether freq_weights repeat whole groups, and not rows within them.
    weights_repeat_groups: ClassVar[bool] = False

    @property
    def data(self) -> ModelData:
        """What the model holds of its data."""
        return replace(self._data, name_parameters=self._parameter_names)

    @data.setter
    def data(self, data: ModelData) -> None:
        self._data = replace(data, name_parameters=list)

    @classmethod
    def from_saved(cls, data: ModelData) -> Self:
        """A model whose data were checked when it was first built, and may now have no rows."""
        model = cls.__new__(cls)
        model.data = data
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        subset: ArrayLike | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            In patsy's language, such as ``"y ~ x1 + C(g)"``.
        data : pandas.DataFrame, polars.DataFrame or dict
            The columns that the formula and the options name. `MixtureRegression`, `CensoredRegression`,
            `GaussianMixture`, `MultivariateNormal` and `LatentClass` also take a Dask DataFrame.
        subset : array_like, optional
            A boolean mask or index labels: the rows to use.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value in any formula or per-row option.
        eval_env : int, patsy.EvalEnvironment or mapping
            Where other names in the formula are found: by default, in the caller's scope.
        **options
            The options of the class. Those with a value for each row, such as `freq_weights`, take a column
            name or an array. Those with covariates, such as `membership`, take a formula such as ``"~ z"``.

        Returns
        -------
        Model
            A model of this class, ready for `fit`.
        """
        known = [name for name in inspect.signature(cls).parameters if name not in ("endog", "exog")]
        check_option_names(cls.__name__, options, [*known, "subset", "eval_env"])
        visible, options = capture(eval_env, depth=1), cls._sorted_options(options)

        def take(names: tuple[str, ...]) -> dict[str, Any]:
            return {name: value for name in names if (value := options.pop(name, None)) is not None}

        texts, row_options = {**cls._default_formulas, **take(cls._formula_options)}, take(cls._row_options)
        formulas = Formulas.parse(formula, texts, cls._response_form)
        model_data = cls._read_table(formulas, data, visible, row_options, subset, missing)
        return cls(model_data, **options)  # type: ignore[call-arg]

    @classmethod
    def _sorted_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        """The options, with any per-row ones that lie inside another under names of their own."""
        return options

    _read_table = staticmethod(read_formula)

    def _read_arrays(self, endog: Endog, exog: TableLike | None, missing: str, **options: Any) -> ModelData:
        """The constructor's arrays as ModelData. `options` are its formula-valued and per-row ones."""
        if isinstance(endog, ModelData):
            return with_rescaled_weights(endog, self.weights_repeat_groups)
        if isinstance(endog, str):
            raise DataError(
                f"endog is the text {endog!r}. For a formula, call {type(self).__name__}.from_formula."
            )
        designs = {"exog": exog} | {name: options[name] for name in self._formula_options}
        row_options = {name: options[name] for name in self._row_options if options[name] is not None}
        data = read_arrays(endog, designs, row_options, missing, self._response_form)
        return with_rescaled_weights(data, self.weights_repeat_groups)

    @property
    def nobs(self) -> float:
        return self.data.nobs

    @property
    def rows_in_memory(self) -> bool:
        return not isinstance(self._data, DetachedData)

    def rows_at_hand(self) -> AbstractContextManager[None]:
        return self._data.at_hand()

    def with_data(self, data: ModelData) -> Self:
        """This model, as it was learnt, holding other data of the same form."""
        model = copy.copy(self)
        model.data = data
        return model

    def without_rows(self, reason: str) -> Self:
        return self.with_data(self.data.without_rows(reason))

    def without_covariates(self) -> Self:
        """The same model with a constant alone, and any offset and random effects."""
        recipe = self.data.recipe
        constant = Design(("Intercept",), (), (Product("Intercept", (), (), 1),))
        designs = {"exog": constant} | {
            role: own for role, own in recipe.designs.items() if role == "re_formula"
        }
        return self.with_data(self.data.reread(replace(recipe, designs=designs), _with_constant))

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self.data.recipe.formula

    @property
    def endog(self) -> Array:
        """The response of the rows used. A censored one has two columns, its lower and upper bounds."""
        self.data.require_rows("endog")
        values = self.data.response.values
        return _read_only(values[0] if len(values) == 1 else values.T)

    @property
    def exog(self) -> Array:
        """The design matrix of the rows used."""
        self.data.require_rows("exog")
        return _read_only(self.data.rows.matrices["exog"].T)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self.data.recipe.response_label

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`."""
        return list(self.data.recipe.designs["exog"].names)

    @property
    def k_constant(self) -> int:
        if {"Intercept", "const"} & set(self.exog_names):
            return 1
        sample = self.data.example.matrices["exog"][:, :10_000].T
        residual = 1 - sample @ np.linalg.lstsq(sample, np.ones(len(sample)), rcond=None)[0]
        return int(np.abs(residual).max(initial=0.0) < 1e-8)

    def summary_facts(self) -> Facts:
        is_long = self._response_form.may_be_missing and len(self.endog_names) > 40
        name = list_names(self.data.response.names, 3) if is_long else self.endog_names
        facts = [("Dep. Variable", name), *super().summary_facts()]
        if len(levels := self.data.recipe.response_levels or ()) == 2:
            facts.append(("Success", str(levels[1])))
        if self.has_sampling_weights:
            facts.append(("Sampling weights", self.data.recipe.row_options[SAMPLING] or "given"))
        if self.data.n_dropped:
            facts.append(("Rows dropped (missing)", str(self.data.n_dropped)))
        return facts

    def _outline(self) -> Facts:
        recipe = self.data.recipe
        formula = (
            recipe.formula or f"{self.endog_names} ~ {list_names(self.exog_names, 6).replace(', ', ' + ')}"
        )
        terms = {role: list(dict.fromkeys(design.column_terms)) for role, design in recipe.designs.items()}
        facts = [("formula", formula), *self._settings()]
        facts += [
            (role, "~ " + " + ".join("1" if term == "Intercept" else term for term in own))
            for role, own in terms.items()
            if role != "exog"
        ]
        facts += [(option, column or "given") for option, column in recipe.row_options.items()]
        return [*facts, *super()._outline()]

    def _settings(self) -> Facts:
        """The options that say which model of its kind this is."""
        return []

    def likelihood_key(self) -> LikelihoodKey:
        return {"responses": self.data.fingerprint(), "probability_of": self._probability_of}

    @property
    def _probability_of(self) -> str:
        """Which exact responses the likelihood has a probability for: "all", "zeros" or "none"."""
        return "none"

    @property
    def has_sampling_weights(self) -> bool:
        return SAMPLING in self._data.recipe.row_options

    def survey_design(self, **columns: Any) -> SurveyDesign:
        return read_design(self.data, self.weights_repeat_groups, **columns)

    def count_units(self) -> float:
        return self.data.n_groups or self.nobs

    def unit_clusters(self, groups: Any) -> Array:
        clusters = pd.factorize(self.data.labels(groups, "cov_kwds['groups']"))[0]
        grouping = self.data.grouping
        if grouping is None:
            return clusters
        remedy = "a group must lie inside one cluster. Use coarser clusters."
        return grouping.one_per_group(clusters, self.data.rows.index, "cov_kwds['groups']", remedy)


def _with_constant(rows: Rows) -> Rows:
    random = {role: matrix for role, matrix in rows.matrices.items() if role == "re_formula"}
    return replace(rows, matrices={"exog": np.ones((1, len(rows))), **random})


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
