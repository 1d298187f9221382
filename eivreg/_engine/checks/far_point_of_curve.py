"""Whether a few points that lie far from a curve move it, or one point alone sets a parameter.

It serves the covariances for which `influential_rows` is not made. Neighbouring outliers hide each
other, so the farthest points are left out one after another, in the linearised fit.
"""

import math

import numpy as np

from eivreg._curve.least_squares import FittedCurve
from eivreg._engine.checks import influential_rows
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.inference.covariance import MODEL_BASED
from eivreg._engine.solution import Solution

# For the farthest of all sets of points; and the move that matters, in standard errors without
# them.
LEVEL, _MATERIAL = 0.005, 2.0
# The most points, the share of chi-squared that they may hold, and a leverage that is all but 1.
_MOST, _SHARE, _ALONE = 3, 0.6, 0.999


def _applies(solution: Solution) -> bool:
    fitted = solution.estimate.found(FittedCurve)
    if fitted is None or fitted.df < 2 or fitted.is_exact:
        return False
    return not influential_rows.CHECK.applies(solution)


@without_pass
def _plan(solution: Solution) -> CheckResult:
    from scipy import special

    fitted, names = solution.estimate.found(FittedCurve), solution.estimate.coordinates.names
    assert fitted is not None
    whitened, distances = fitted.root.T @ fitted.scaled, fitted.near.distances
    left, x = 1 - np.einsum("ij,ij->j", whitened, whitened), fitted.points.path.regressor
    scales = np.linalg.norm(fitted.root, axis=1)
    if left.min() < 1 - _ALONE and solution.choice.kind not in MODEL_BASED:
        name = names[np.argmax(np.abs(fitted.root @ whitened[:, left.argmin()]) / scales)]
        finding = (
            f"The point at {x} = {fitted.points.x[left.argmin()]:.4g} alone determines {name!r}, "
            "so no residual shows its error, and the interval is too short."
        )
        return judge(True, finding, Advice("Measure again near there, or fix that parameter."))
    inverse, move, total = np.eye(len(names)), np.zeros(len(names)), fitted.chi_squared
    chosen: list[int] = []
    for count in range(1, min(_MOST, fitted.df // 3 or 1) + 1):
        gains = distances * distances / np.where(left > 1 - _ALONE, left, np.inf)
        gains[chosen] = 0
        chosen.append(i := int(gains.argmax()))
        pull, total = inverse @ whitened[:, i], max(total - gains[i], 1e-300)
        shift, along = distances[i] / max(left[i], 1 - _ALONE), pull @ whitened
        move, inverse = move + pull * shift, inverse + np.outer(pull, pull) / max(left[i], 1e-9)
        distances, left = distances + along * shift, left - along * along / max(left[i], 1e-9)
        df, share = fitted.df - count, total / fitted.chi_squared
        pvalue = min(special.betainc(df / 2, count / 2, share) * math.comb(len(left), count), 1)
        stderrs = np.sqrt(((fitted.root @ inverse) * fitted.root).sum(axis=1) * total / df)
        sizes = np.abs(fitted.root @ move) / stderrs
        if is_failed := pvalue < LEVEL and (sizes.max() > _MATERIAL or share < 1 - _SHARE):
            break
    places = ", ".join(f"{value:.4g}" for value in fitted.points.x[chosen])
    finding = (
        f"The point(s) at {x} = {places} lie far from the others' curve. They make "
        f"{1 - share:.0%} of the squared residuals, and move {names[sizes.argmax()]!r} by about "
        f"{sizes.max():.1f} standard errors."
    )
    advice = Advice(
        "Check them and their error bars. If y's scatter grows with y, fit its logarithm."
    )
    return judge(is_failed, finding, advice, sizes.max(), pvalue)


CHECK = Check(influential_rows.CHECK.name, _applies, _plan)
