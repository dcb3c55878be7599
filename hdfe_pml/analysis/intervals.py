"""Tests and confidence limits, by the normal distribution or by t."""

from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from hdfe_pml.arrays import Floats, symmetric_root
from hdfe_pml.errors import SpecificationError

BAND_DRAWS = 100_000


def require_level(level: float) -> None:
    """Of confidence."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise SpecificationError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def coefficient_table(
    estimates: pd.Series,
    errors: pd.Series,
    level: float,
    exponentiate: bool = False,
    degrees: ArrayLike | None = None,
) -> pd.DataFrame:
    """Exponentiating transforms the limits and scales the error, but leaves the test alone.

    With `degrees`, the column z is a t statistic, and a last column holds them.
    """
    require_level(level)
    z, tail = estimates / errors.where(errors > 0), (1 + level) / 2
    if degrees is None:
        margins, p_values, more = ndtri(tail) * errors, 2 * ndtr(-z.abs()), {}
    else:
        df = pd.Series(np.asarray(degrees, float), errors.index).where(errors > 0)
        margins, p_values, more = stdtrit(df, tail) * errors, 2 * stdtr(df, -z.abs()), {"df": df}
    lower, upper = estimates - margins, estimates + margins
    if exponentiate:
        with np.errstate(over="ignore"):
            estimates, lower, upper = np.exp(estimates), np.exp(lower), np.exp(upper)
        errors = errors * estimates
    columns = {"estimate": estimates, "std_error": errors, "z": z, "p_value": p_values}
    return pd.DataFrame({**columns, "lower": lower, "upper": upper, **more})


def simultaneous_limits(table: pd.DataFrame, covariance: Floats, level: float) -> pd.DataFrame:
    """With limits that hold together, from the largest of some seeded correlated normals.

    The quantile is carried over to each row's t distribution, if it has one.
    """
    has_error = table["std_error"].notna().to_numpy()
    errors = table["std_error"].to_numpy()[has_error]
    root = symmetric_root(covariance[np.ix_(has_error, has_error)] / np.outer(errors, errors))
    draws = np.random.default_rng(0).standard_normal((BAND_DRAWS, len(errors))) @ root
    largest = max(np.quantile(np.abs(draws).max(axis=1, initial=0), level), ndtri((1 + level) / 2))
    margins = table["std_error"] * (
        stdtrit(table["df"], ndtr(largest)) if "df" in table else largest
    )
    return table.assign(lower=table["estimate"] - margins, upper=table["estimate"] + margins)
