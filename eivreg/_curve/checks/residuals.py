"""Checks of a curve's residuals and error bars."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from eivreg._curve.checks.estimates import has_error_in_x
from eivreg._curve.least_squares import FittedCurve
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, judge, method_check
from eivreg._engine.checks.error_bars import (
    has_bars_by_row,
    judge_bars_against_residuals,
    judge_mswd,
)
from eivreg._engine.checks.influence import is_sandwich
from eivreg._engine.checks.questions import Wording
from eivreg._engine.inference.covariance import MODEL_BASED
from eivreg._engine.solution import Solution
from eivreg._statistic import two_sided

# The move that matters, in the standard errors without the points. Those are the smaller ones, and
# a sound point moves the fit by up to one of them.

_MATERIAL_MOVE = 2.0
# The most points, the share of chi-squared that they may hold, and a leverage that is all but 1.
_MAX_OUTLIERS = 3
_MAX_OUTLIERS_SHARE = 0.6
_FULL_LEVERAGE = 0.999
# Below this the misfit is slight.
_NEGLIGIBLE_AUTOCORRELATION = 0.15
_MIN_DF = 10
# The rows for each value, and the usual gap between values in standard deviations of the error.
_ROWS_PER_VALUE = 2
_GAP_IN_SDS = 3


@method_check("influential rows", harms="data")
def influential_points(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether a few points that lie far from a curve move it, or one point alone sets a parameter.

    It serves the covariances for which `influential_rows` is not made. Neighbouring outliers hide
    each other, so the farthest points are left out one after another, in the linearised fit.
    """
    if fitted.df < 2 or fitted.is_exact or is_sandwich(solution):
        return None
    from scipy import special

    names = solution.estimate.coordinates.names
    whitened, distances = fitted.root.T @ fitted.scaled, fitted.near.distances
    left, x = 1 - np.einsum("ij,ij->j", whitened, whitened), fitted.points.path.regressor
    scales = np.linalg.norm(fitted.root, axis=1)
    if left.min() < 1 - _FULL_LEVERAGE and solution.choice.kind not in MODEL_BASED:
        name = names[np.argmax(np.abs(fitted.root @ whitened[:, left.argmin()]) / scales)]
        finding = (
            f"The point at {x} = {fitted.points.x[left.argmin()]:.4g} alone determines {name!r}, "
            "so no residual shows its error, and the interval is too short."
        )
        return judge(True, finding, Advice("Measure again near there, or fix that parameter."))
    inverse, move, total = np.eye(len(names)), np.zeros(len(names)), fitted.chi_squared
    chosen: list[int] = []
    for count in range(1, min(_MAX_OUTLIERS, fitted.df // 3 or 1) + 1):
        gains = distances * distances / np.where(left > 1 - _FULL_LEVERAGE, left, np.inf)
        gains[chosen] = 0
        chosen.append(i := int(gains.argmax()))
        pull, total = inverse @ whitened[:, i], max(total - gains[i], 1e-300)
        shift, along = distances[i] / max(left[i], 1 - _FULL_LEVERAGE), pull @ whitened
        move, inverse = move + pull * shift, inverse + np.outer(pull, pull) / max(left[i], 1e-9)
        distances, left = distances + along * shift, left - along * along / max(left[i], 1e-9)
        df, share = fitted.df - count, total / fitted.chi_squared
        pvalue = min(special.betainc(df / 2, count / 2, share) * math.comb(len(left), count), 1)
        stderrs = np.sqrt(((fitted.root @ inverse) * fitted.root).sum(axis=1) * total / df)
        sizes = np.abs(fitted.root @ move) / stderrs
        # Points that hold most of chi-squared widen every interval, even if they move nothing.
        limit = 0 if share < 1 - _MAX_OUTLIERS_SHARE else _MATERIAL_MOVE
        limit = limit if pvalue < questions.LEVEL else np.inf
        if sizes.max() > limit:
            break
    places = ", ".join(f"{value:.4g}" for value in fitted.points.x[chosen])
    finding = (
        f"The point(s) at {x} = {places} lie far from the others' curve. They make "
        f"{1 - share:.0%} of the squared residuals, and move {names[sizes.argmax()]!r} by about "
        f"{sizes.max():.1f} standard errors"
    )
    advice = Advice(
        "Check them and their error bars. If y's scatter grows with y, fit its logarithm."
    )
    result = questions.influence(Wording(finding, "", advice), sizes.max(), limit)
    return replace(result, pvalue=float(pvalue))


@method_check("shape of the curve")
def autocorrelation(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether a curve's residuals are autocorrelated in x, as when it has the wrong shape."""
    if fitted.df < _MIN_DF or fitted.is_exact:
        return None
    distances = fitted.near.distances[np.argsort(fitted.near.true)]
    # Each parameter takes about 1 / n off the correlation.
    correlation = float(distances[1:] @ distances[:-1]) / fitted.chi_squared
    zvalue = (correlation + len(fitted.params) / len(distances)) * len(distances) ** 0.5
    pvalue = float(two_sided(max(zvalue, 0), None)) / 2
    wording = Wording(
        f"The residuals are autocorrelated in x, with a correlation of {correlation:.2f}",
        "The curve has the wrong shape, or the search ended in the wrong minimum.",
        Advice("Look at plots.fit and plots.residuals, and try another start or formula."),
    )
    matters = correlation > _NEGLIGIBLE_AUTOCORRELATION
    return questions.lack_of_fit(wording, correlation, pvalue, matters)


@method_check("set values of x", is_guard=True, harms="call")
def berkson_design(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether x takes a few nominal values, which suggests Berkson and not classical error."""
    if not has_error_in_x(fitted):
        return None
    points, name = fitted.points, fitted.points.path.regressor
    values = np.unique(points.x[points.xx > 0])
    is_set = 1 < len(values) <= np.count_nonzero(points.xx) / _ROWS_PER_VALUE
    is_set = is_set and np.median(np.diff(values)) > _GAP_IN_SDS * np.median(
        points.sx[points.xx > 0]
    )
    finding = (
        f"{name!r} repeats {len(values)} values exactly, so its rows cannot each be a reading with "
        "an independent error."
    )
    advice = Advice(
        "If rows share one standard, fit their mean y as one row. If each row's truth strays from "
        f"a set value by itself, give {name!r} an error of 0."
    )
    return judge(bool(is_set), finding, advice)


@method_check("shared standards", is_guard=True)
def shared_standards(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether a curve's rows with one x share an error, as several wells of one standard do."""
    if fitted.is_exact or solution.problem.dependence.keys or fitted.points.xx.any():
        return None
    from scipy import special

    codes, values = pd.factorize(fitted.points.x)
    df = len(values) - len(fitted.params), len(codes) - len(values)
    if min(df) < 1 or 2 * len(values) > len(codes):
        return CheckResult("passed")
    distances, sizes = fitted.near.distances, np.bincount(codes)
    between = float(np.square(np.bincount(codes, distances)) @ (1 / sizes))
    fvalue = between / df[0] / max((fitted.chi_squared - between) / df[1], 1e-300)
    pvalue = float(special.fdtrc(*df, fvalue))
    wording = Wording(
        f"Rows with the same {fitted.points.path.regressor} have correlated residuals",
        "So the intervals are too short.",
        Advice(
            "If they share one standard, fit their mean y as one row. Otherwise the curve has the "
            "wrong shape."
        ),
    )
    # The fit takes its variance from all residuals, and should take it from those between values.
    factor = (between / df[0] / fitted.mean_square) ** 0.5
    return questions.lack_of_fit(wording, fvalue, pvalue, factor > questions.MAX_WIDENING)


@check("MSWD")
def mswd(solution: Solution) -> CheckResult | None:
    """Made where the errors have a real size. A constant error of y alone may be a mere weight."""
    errors = solution.options["errors"]
    if "error_scale" not in solution.estimate.statistics:
        return None
    is_absolute = solution.options.get("absolute_errors") or errors.is_per_row
    return judge_mswd(solution, "corrected") if is_absolute or errors.constant[0, 0] else None


@method_check("bars from the readings", is_guard=True, harms="call")
def bars_from_readings(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    if not has_bars_by_row(solution):
        return None
    near = fitted.near
    return judge_bars_against_residuals(near.true, near.distances, near.variances)
