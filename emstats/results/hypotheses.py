"""Wald tests of linear hypotheses, returned as statsmodels' ContrastResults."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.errors import DataError, warn
from emstats.formula.constraints import parse_constraints
from emstats.formula.design import Design
from emstats.inference.covariance import delta_variance
from emstats.inference.parameters import Parameter
from emstats.inference.survey import adjusted_wald

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


def _contrast(hypotheses: Any, names: Sequence[str], params: Array, covariance: Array) -> tuple[Array, ...]:
    matrix, constants = parse_constraints(hypotheses, names)
    if not (np.isfinite(matrix).all() and np.isfinite(constants).all()):
        raise DataError("The hypothesis holds a missing or infinite number. Give finite ones.")
    variance = delta_variance(matrix, covariance)
    if np.isnan(variance).any():
        warn("ValueWarning", "The hypothesis uses a parameter that has no standard error: see summary().")
    # Shares sum to 1 whatever the data, so their sum has no variance beyond rounding.
    fixed = np.diag(variance) <= 1e-15 * (np.abs(matrix) @ np.sqrt(np.nan_to_num(np.diag(covariance)))) ** 2
    if fixed.any():
        raise DataError("The hypothesis is about a quantity that the model fixes, so it cannot be tested.")
    return matrix @ params, constants, variance


def t_test(
    hypotheses: Any, names: Sequence[str], params: Array, covariance: Array, df_resid: float
) -> "ContrastResults":
    """A z test of each hypothesis on its own."""
    from statsmodels.stats.contrast import ContrastResults

    effect, constants, variance = _contrast(hypotheses, names, params, covariance)
    sd = np.sqrt(np.diag(variance))
    statistic = (effect - constants) / sd
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, df_denom=df_resid, distribution="norm")


def wald_test(
    hypotheses: Any, names: Sequence[str], params: Array, covariance: Array, design_df: float | None = None
) -> "ContrastResults":
    """A chi-squared test of the hypotheses together, or under a survey's design the adjusted F test."""
    from statsmodels.stats.contrast import ContrastResults

    effect, constants, variance = _contrast(hypotheses, names, params, covariance)
    statistic, rank = np.nan, len(effect)
    if not np.isnan(variance).any():
        sd = np.sqrt(np.diag(variance))
        values, vectors = np.linalg.eigh(variance / np.outer(sd, sd))
        kept = values > 1e-13 * values.max()
        statistic = float((((effect - constants) / sd @ vectors[:, kept]) ** 2 / values[kept]).sum())
        rank = int(kept.sum())
    if design_df is not None:
        # So few PSUs make the variance singular whatever the hypotheses, and its rank then says nothing.
        count = np.linalg.matrix_rank(parse_constraints(hypotheses, names)[0])
        if count > design_df:
            raise DataError(
                f"The survey's design has {design_df:g} degrees of freedom, too few for a joint test of "
                f"{count} hypotheses. Test fewer at a time, or use t_test."
            )
    if rank < len(effect):
        warn("ValueWarning", f"Only {rank} of the {len(effect)} hypotheses are independent, and are tested.")
    if design_df is not None:
        ratio, spare, _ = adjusted_wald(statistic, rank, design_df)
        return ContrastResults(F=ratio, df_num=rank, df_denom=spare)
    return ContrastResults(
        chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", distargs=(rank,)
    )


def f_test(test: "ContrastResults", df_resid: float) -> "ContrastResults":
    """A Wald test in the form of an F test, if it is not one already."""
    from statsmodels.stats.contrast import ContrastResults

    if test.distribution == "F":
        return test
    # A chi-squared test keeps its degrees of freedom under this name.
    return ContrastResults(F=test.statistic / test.df_denom, df_num=test.df_denom, df_denom=df_resid)


def term_positions(parameters: Sequence[Parameter], designs: Mapping[str, Design]) -> dict[str, list[int]]:
    """The coefficients of each term, in all components, levels and responses. With no design, each is one."""
    terms = {
        "membership." * (role == "membership") + name: "membership." * (role == "membership") + term
        for role, design in designs.items()
        if role != "re_formula"
        for name, term in zip(design.names, design.column_terms, strict=True)
    }
    positions: dict[str, list[int]] = {term: [] for term in terms.values()}
    for j, parameter in enumerate(parameters):
        label = parameter.label
        # The label may begin with a level or a response, and may be quoted if its name was taken.
        endings = [
            label,
            *(label[at + 1 :] for at, mark in enumerate(label) if mark == "."),
            label[3:-2] * label.startswith("Q("),
        ]
        term = next((terms[ending] for ending in endings if ending in terms), None) if designs else label
        if term is not None and parameter.kind == "real":
            positions.setdefault(term, []).append(j)
    return {term: own for term, own in positions.items() if own}


def terms_table(rows: Mapping[str, Sequence[float]], is_f: bool) -> "WaldTestResults":
    """From each term's statistic, p-value, degrees of freedom and, for F tests, those of the denominator."""
    from statsmodels.stats.contrast import WaldTestResults

    columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * is_f]
    table = pd.DataFrame([row[: len(columns)] for row in rows.values()], list(rows), columns)
    return WaldTestResults(None, "F" if is_f else "chi2", None, table=table)


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of a 1 - alpha interval."""
    return float(-scipy.special.ndtri(alpha / 2))
