"""The rival explanation of a fit by higher moments: curvature, with no measurement error at all.

Error in a skewed regressor makes E[y | x] curved, and that is what higher moments read. A relation
that is truly curved looks the same, and no test tells the two apart. So the summary shows the
least-squares quadratic in the observed regressors, for the reader to judge.
"""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._engine.estimate import Details
from eivreg._engine.solution import Solution
from eivreg._exceptions import NotAvailableError
from eivreg._linear.instruments.conditions import moments_of
from eivreg._types import Array

# The percentiles only say where the slopes are shown, so evenly spaced rows are enough.
_ROWS_FOR_PERCENTILES = 20_000


def rival_quadratic(solution: Solution) -> Tally[Details]:
    """Regress y on the regressors and on each mismeasured one's square, by OLS."""
    moments = moments_of(solution.estimate)
    if not (moments and moments.conditions.uses_higher_moments):
        raise NotAvailableError("Only higher moments mistake curvature for error.")
    regression = moments.conditions.regression
    layout, count = regression.layout, regression.n_mismeasured
    if regression.is_exact or layout.nonlinear:
        raise NotAvailableError("The model is exact, or already curved.")
    rows, chosen, step = (
        regression.rows,
        list(layout.mismeasured),
        regression.nobs // _ROWS_FOR_PERCENTILES + 1,
    )
    features, width = regression.features, len(layout.names)

    def regressors(block: Block) -> Array:
        """Centred and scaled, but with their fixed effects."""
        return (block.before_demeaning().values() if layout.is_demeaned else features(block))[
            chosen
        ]

    keys = [f"the square of variable {j}" for j in chosen] if layout.is_demeaned else []
    if keys:
        rows = rows.with_columns(lambda block: np.square(regressors(block)), keys)

    def sums(block: Block) -> tuple[Array, Array, list[Array]]:
        values = regressors(block)
        squares = np.array([block.extra(key) for key in keys]) if keys else np.square(values)
        weighted = block.weighted(squares)
        some = values[:, ::step].copy()
        return np.dot(weighted, features(block)[:width].T), np.dot(weighted, squares.T), [some]

    def finish(totals: tuple[Array, Array, list[Array]]) -> Details:
        cross, own = (each / regression.nobs for each in totals[:2])
        cross = cross @ regression.variables[:width]
        gram = regression.inner(regression.variables, regression.variables)
        matrix = np.block([[gram[:-1, :-1], cross[:, :-1].T], [cross[:, :-1], own]])
        solved, _, rank, _ = np.linalg.lstsq(matrix, np.r_[gram[:-1, -1], cross[:, -1]], 1e-12)
        if rank < len(matrix):
            raise NotAvailableError("The squares are among the regressors.")
        linear, quadratic = solved[-2 * count :].reshape(2, count) * regression.units[-1]
        origin, scaled = (
            rows.origin_before_demeaning,
            np.quantile(np.hstack(totals[2]), [0.1, 0.9], 1),
        )
        points = origin.center[chosen] + origin.scale[chosen] * scaled
        slopes = linear / regression.units[:-1] + 2 * quadratic * scaled / origin.scale[chosen]
        phrases = [
            f"the slope of {name} is {low:.3g} at its 10th percentile ({_shown(first, last)}), and "
            f"{high:.3g} at its 90th ({_shown(last, first)})"
            for name, (low, high), (first, last) in zip(
                regression.slope_names, slopes.T, points.T, strict=True
            )
        ]
        text = f"no error, but a curve. In the least-squares quadratic, {', and '.join(phrases)}"
        return (("Rival explanation", text),)

    return Tally(rows, sums, finish)


def _shown(value: float, other: float) -> str:
    """With three digits, and more if it takes more to tell it from the other percentile."""
    more = np.log10(max(abs(value) / (abs(other - value) or np.inf), 1))
    return f"{float(f'{value:.{3 + int(more)}g}'):.12g}"
