"""Whether a curve that leaves much of y unexplained has a far better minimum close by.

A wrong minimum passes for scatter, and with few points its residuals show no pattern.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from eivreg._curve.least_squares import FittedCurve, ordinary
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._exceptions import EIVError

# The share of y's variance that must be left, the points searched on, and the most parameters.
_LEFT, _POINTS, _MOST = 0.15, 300, 8
# The other minimum must have this share of the squares at most, and gain so much log-likelihood.
_SHARE, _GAIN = 0.7, 6.0


def _applies(solution: Solution) -> bool:
    fitted = solution.estimate.found(FittedCurve)
    if fitted is None or len(fitted.params) > _MOST:
        return False
    return bool(np.square(fitted.near.residuals).mean() > _LEFT * fitted.points.y.var())


def _minima(fitted: FittedCurve) -> Iterator[FittedCurve]:
    """Of least squares in y: the nearest, and then those from each parameter halved or doubled."""
    points = fitted.points.thinned(_POINTS)
    yield ordinary(points, fitted.params, "lm")
    for unit, change in product(np.eye(len(fitted.params)), (-0.5, 1)):
        # A function of the user's need not accept these values.
        with suppress(EIVError):
            yield ordinary(points, fitted.params * (1 + change * unit), "lm")


@without_pass
def _plan(solution: Solution) -> CheckResult:
    fitted = solution.estimate.found(FittedCurve)
    assert fitted is not None
    with np.errstate(all="ignore"):
        own, *_ = found = list(_minima(fitted))
        best = min(found, key=lambda each: each.chi_squared)
        share = np.divide(best.chi_squared, own.chi_squared)
        is_failed = share < _SHARE and -own.df / 2 * np.log(share) > _GAIN
    finding = (
        f"The search ended in the wrong minimum: another has {share:.0%} of its squared residuals."
    )
    advice = Advice(f"Start from {best.points.path.function.in_words(best.params)}.")
    return judge(bool(is_failed), finding, advice, share)


CHECK = Check("a better minimum", _applies, _plan, is_guard=True)
