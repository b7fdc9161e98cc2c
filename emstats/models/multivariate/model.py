"""The public multivariate models."""

from typing import ClassVar

from numpy.typing import ArrayLike

from emstats._typing import TableLike
from emstats.errors import DataError, check_flag, checked_options
from emstats.formula.recipe import ResponseForm
from emstats.models.mixture.model import check_components
from emstats.models.multivariate import checks
from emstats.models.multivariate.base import MAX_REPORTED, NormalModel
from emstats.models.multivariate.results import GaussianMixtureResults
from emstats.models.multivariate.structure import code_of
from emstats.models.tabular.model import Endog
from emstats.records import saved


@saved("gaussian_mixture")
class GaussianMixture(NormalModel[GaussianMixtureResults]):
    """A finite mixture of multivariate normals, in which any responses may be missing.

    Build it from a table of responses, or by `from_formula` with a formula such as ``"a + b + c ~ 1"``.
    There `membership` is a formula too, and per-row options may be column names.

    Parameters
    ----------
    endog : pandas.DataFrame or array_like
        One column for each response, with NaN where it is missing. A row with no values is kept, so
        that it can be imputed, but does not count in `nobs`.
    exog : array_like, optional
        The design matrix of the means, to which no constant is added. By default, a constant alone.
    n_components : int
        K, the number of normal components.
    covariance : str
        The components' covariance matrices: "full" (one each), "tied" (one for all), "diag" (no
        correlations) or "spherical" (one variance each). Or a code whose letters say whether volume, shape
        and orientation are Equal, Variable or the Identity: EII, VII, EEI, VEI, EVI, VVI, EEE, VEE, EVE,
        VVE, EEV, VEV, EVV or VVV.
    noise : bool
        Whether to add a component for outliers, after the K normal ones. It is uniform over the ranges
        of the responses.
    membership : array_like, optional
        Covariates that predict the component, by a multinomial logit with component 0 as its base.
    freq_weights : array_like, optional
        How many times each row occurs.
    sampling_weights : array_like, optional
        Inverse probabilities of selection, on any scale. Standard errors are then robust (sandwich).
    known_labels : array_like, optional
        The component of some rows, and missing in the rest. Its sorted values are components 0, 1, ...
    missing : {"drop", "raise"}
        What to do with rows that lack a covariate or a weight.

    References
    ----------
    Celeux and Govaert (1995), Gaussian parsimonious clustering models, Pattern Recognit. 28.

    Examples
    --------
    Old Faithful has long eruptions with long waits, and short ones with short waits.

    >>> import emstats as em
    >>> res = em.GaussianMixture(em.datasets.load("faithful"), n_components=2).fit()
    >>> res.means.round(1)
               eruptions  waiting
    component
    0                4.3     80.0
    1                2.0     54.5
    """

    summary_title = "Gaussian Mixture"
    _results_class = GaussianMixtureResults
    _formula_options: ClassVar[tuple[str, ...]] = ("membership",)
    _row_options: ClassVar[tuple[str, ...]] = ("freq_weights", "sampling_weights", "known_labels")
    _response_form = ResponseForm(may_be_missing=True)
    _defers_covariance = True
    # A block's products of responses are several times its own size.
    _block_rows = 8192

    @checked_options
    def __init__(
        self,
        endog: Endog,
        exog: TableLike | None = None,
        *,
        n_components: int = 2,
        covariance: str = "full",
        noise: bool = False,
        membership: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        known_labels: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        self.n_components = check_components(n_components)
        code_of(covariance)
        self.covariance, self.noise = covariance, check_flag("noise", noise)
        self.data = self._read_arrays(
            endog,
            exog,
            missing,
            membership=membership,
            freq_weights=freq_weights,
            sampling_weights=sampling_weights,
            known_labels=known_labels,
        )
        self._check_labels()
        response = self.data.response
        if response.form is not None:
            raise DataError(f"The response {response.label!r} is censored. Use CensoredRegression.")
        if repeated := [name for name in response.names if response.names.count(name) > 1]:
            raise DataError(f"There are several responses called {repeated[0]!r}. Rename or drop the others.")
        if not self.exog_names:
            raise DataError("The formula has no terms on the right of ~. For means alone, write 'a + b ~ 1'.")
        if (size := len(response.names)) * (size + 1) > 2 * MAX_REPORTED:
            raise DataError(
                f"{size:,} responses have more covariances than the limit of {MAX_REPORTED:,}. Use fewer "
                "responses. If the observations are the columns, transpose the table."
            )
        self.responses = response.names
        self.extent = checks.Extent.of(self.blocks(), len(response.names))


@saved("multivariate_normal")
class MultivariateNormal(GaussianMixture):
    """A multivariate normal, or with covariates a multivariate regression. Any responses may be missing.

    Parameters
    ----------
    endog, exog, freq_weights, sampling_weights, missing
        As for `GaussianMixture`.

    References
    ----------
    Little and Rubin (2002), Statistical Analysis with Missing Data, 2nd edition.

    Examples
    --------
    Ozone is missing on 37 days. Its estimated mean uses the wind and temperature of those days too.

    >>> import emstats as em
    >>> air = em.datasets.load("airquality")
    >>> res = em.MultivariateNormal.from_formula("Ozone + Wind + Temp ~ 1", air).fit()
    >>> res.means.loc[0].round(2).to_dict()
    {'Ozone': 41.86, 'Wind': 9.96, 'Temp': 77.88}
    """

    summary_title = "Multivariate Normal"
    _formula_options = ()
    _row_options = ("freq_weights", "sampling_weights")

    @checked_options
    def __init__(
        self,
        endog: Endog,
        exog: TableLike | None = None,
        *,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        super().__init__(
            endog,
            exog,
            n_components=1,
            freq_weights=freq_weights,
            sampling_weights=sampling_weights,
            missing=missing,
        )

    def with_components(self, n_components: int) -> GaussianMixture:  # type: ignore[override]
        if n_components == 1:
            return self
        mixture = GaussianMixture.__new__(GaussianMixture)
        vars(mixture).update(vars(self))
        return mixture.with_components(n_components)
