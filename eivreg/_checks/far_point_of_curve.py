"""Whether one point that lies far from a curve moves it, or one point alone sets a parameter.

It serves the covariances for which `influential_rows` is not made.
"""

import numpy as np

from eivreg._checks import influential_rows
from eivreg._checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._curves.least_squares import Fitted
from eivreg._inference.covariance import MODEL_BASED
from eivreg._solution.solution import Solution
from eivreg._statistic import two_sided

# For the farthest of all points; and the move that matters, in standard errors without the point.
LEVEL, _MATERIAL = 0.005, 1.0
_ALONE = 0.999


def _applies(solution: Solution) -> bool:
    fitted = solution.estimate.found(Fitted)
    if fitted is None or fitted.df < 2 or solution.estimate.coordinates.is_exact:
        return False
    return not influential_rows.CHECK.applies(solution)


@without_pass
def _plan(solution: Solution) -> Outcome:
    fitted, names = solution.estimate.found(Fitted), solution.estimate.coordinates.names
    assert fitted is not None
    whitened, distances = fitted.root.T @ fitted.scaled, fitted.near.distances
    left = np.maximum(1 - np.einsum("ij,ij->j", whitened, whitened), 1e-12)
    is_alone = left.min() < 1 - _ALONE and solution.choice.kind not in MODEL_BASED
    i = int(left.argmin() if is_alone else (distances * distances / left).argmax())
    others = max(fitted.chi_squared - distances[i] ** 2 / left[i], 1e-300) / (fitted.df - 1)
    tvalue = distances[i] / np.sqrt(left[i] * others)
    pvalue = min(float(two_sided(tvalue, fitted.df - 1)) * len(left), 1)
    pulls = np.abs(fitted.root @ whitened[:, i]) / np.linalg.norm(fitted.root, axis=1)
    size, name = pulls.max() * abs(tvalue) / np.sqrt(left[i]), names[pulls.argmax()]
    where = f"{fitted.points.path.regressor} = {fitted.points.x[i]:.4g}"
    if is_alone:
        finding = (
            f"The point at {where} alone determines {name!r}, so no residual shows its error, and "
            "the interval is too short."
        )
        return judge(True, finding, Advice("Measure again near there, or fix that parameter."))
    finding = (
        f"The point at {where}, y = {fitted.points.y[i]:.4g} lies {abs(tvalue):.1f} standard "
        f"deviations from the others' curve, and moves {name!r} by about {size:.1f} standard "
        "errors."
    )
    advice = Advice("Check that point and its error bars, and see how the fit moves without it.")
    return judge(pvalue < LEVEL and size > _MATERIAL, finding, advice, size, pvalue)


CHECK = Check(influential_rows.CHECK.name, _applies, _plan)
