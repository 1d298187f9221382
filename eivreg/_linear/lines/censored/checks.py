"""Checks of the line with upper and lower limits."""

import numpy as np
import pandas as pd

from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, judge, method_check, mistake
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import ReadCall, Solution
from eivreg._linear.lines.censored.limits import Limits, signs_of
from eivreg._statistic import two_sided

# Limits that all but this share of the readings satisfy say next to nothing.
_FEW = 0.1
_MIN_LIMITS = 3
_SIDES = (1, "upper", "lower", "above"), (-1, "lower", "upper", "below")
# The largest share of x's variance in an error bar that is too small to matter.
_SLIGHT = 0.01
_FAULTS = "is skewed", "has outliers or tails unlike the normal's", "changes with x"


@mistake("statement of the limits")
def statement_of_limits(read: ReadCall) -> CheckResult | None:
    """Whether limits were given on the wrong side, or without the error bars that they need."""
    if "flags" not in read.options:
        return None
    layout, rows, errors = read.problem.layout, read.problem.rows, read.options["errors"]
    readings = rows.whole().values()[[*layout.mismeasured, RESPONSE]]
    for j, signs in enumerate(signs_of(rows, read.options["flags"], errors.names)):
        name, values, key = errors.names[j], readings[j], errors.per_row.get((j, j))
        bars = rows.extras[key] if key else np.ones(rows.nobs)
        for sign, side, other, where in _SIDES:
            own, measured = sign * values[signs == sign], sign * values[signs == 0]
            if len(own) >= _MIN_LIMITS and np.mean(measured > np.median(own)) < _FEW:
                finding = (
                    f"The {side} limits of {name!r} lie {where} nearly all of its measured values. "
                    f"If those readings lay {where} their limits, the line is biased."
                )
                cure = f"Give them as {other}_limits. A nondetect is an upper limit."
                return judge(True, finding, Advice(cure))
        if signs.any() and not bars[signs != 0].any() and bars[signs == 0].all():
            finding = (
                f"The limits of {name!r} have error bars of 0, and its readings do not. A limit "
                "says where the reading lay, error and all, so that biases the line."
            )
            return judge(
                True, finding, Advice("Give each the error bar that a reading would have had.")
            )
    return CheckResult("passed")


@method_check("bars unrelated to x")
def bars_related_to_x(solution: Solution, limits: Limits) -> CheckResult | None:
    """Whether x's error bars depend on x. The likelihood with limits takes them as unrelated."""
    if (0, 0) not in solution.options["errors"].per_row:
        return None
    points, is_measured = limits.points, limits.signs[0] == 0
    ranks = pd.DataFrame({"x": points.x, "bar": points.xx})[is_measured].rank().to_numpy()
    features, bars = (ranks - ranks.mean(axis=0)).T[:, None]
    if is_measured.all():
        # Less the error's variance, the square is on average that of the true x.
        squares = np.square(points.x - np.median(points.x)) - points.xx
        features = np.vstack([features, squares - squares.mean()])
    if not (products := features * bars).any(axis=1).all():
        return CheckResult("passed", could_fail=False)
    # A large error bar spreads x, so the products have no common variance.
    zvalues = products.sum(axis=1) / np.linalg.norm(products, axis=1)
    wording = Wording(
        lambda j: (
            f"The error bars of {limits.names[0]!r} {'grow' if zvalues[j] > 0 else 'shrink'} "
            f"{('with it', 'towards its ends')[j]}"
        ),
        "The likelihood takes them as unrelated, so the line is biased, its intercept most.",
        Advice("Transform x so that its error bars are constant, as logarithms often do."),
    )
    return questions.zero_moment(wording, zvalues, points.xx.max() > _SLIGHT)


@method_check("normal scatter")
def normal_scatter(solution: Solution, limits: Limits) -> CheckResult | None:
    """Whether y's scatter is normal and homoskedastic, as the likelihood with limits assumes.

    The tests are of the skewness and kurtosis of y's normal scores, and of their squares against x.
    """
    # Without limits the line hardly rests on the scatter's shape.
    if not limits.signs.any():
        return None

    (first, second, third, fourth), is_measured = limits.moments, limits.signs[1] == 0
    ranks = pd.Series(limits.points.x).rank().to_numpy()
    ranks = ranks - ranks[is_measured].mean()
    terms = np.array([third - 3 * first, fourth - 6 * second + 3, (second - 1) * ranks])
    # Their variances under normality. A limit adds little to them.
    count = np.count_nonzero(is_measured)
    variances = [6 * count, 24 * count, 2 * np.square(ranks[is_measured]).sum() or np.inf]
    weights = solution.problem.rows.whole().weighted(np.ones(len(ranks)))
    zvalues = terms @ weights / np.sqrt(np.mean(weights**2) * np.array(variances))
    wording = Wording(
        lambda j: f"The scatter of y {_FAULTS[j]}",
        "The likelihood fills in the limits from one normal scatter, so the line is biased.",
        Advice("Look for outliers, or transform y, as logarithms often make it homoskedastic."),
    )
    return questions.error_distribution(wording, zvalues, two_sided(zvalues, None))
