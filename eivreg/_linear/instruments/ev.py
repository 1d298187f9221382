"""The test for errors in the variables (Dagenais and Dagenais 1997, eq. 19)."""

from collections.abc import Sequence

import numpy as np

from eivreg._data.algebra.moments import triangular
from eivreg._data.rows.dependence import Dependence, Meat, whitener
from eivreg._data.rows.tally import Tally
from eivreg._exceptions import EIVError
from eivreg._linear.instruments.system import SPANNED, InstrumentSystem
from eivreg._statistic import Effects, Statistic, joint, wald


def ev_test(
    system: InstrumentSystem, robust: Dependence | None, chosen: Sequence[int] | None = None
) -> Tally[Statistic]:
    """Regress y on the regressors and their first-stage residuals, and test those residuals."""
    regression = system.regression
    layout, count, nobs = regression.layout, regression.n_mismeasured, regression.nobs
    chosen = list(range(count) if chosen is None else chosen)
    added = regression.mismeasured - system.vectors @ system.means[:, :-1]
    stacked = np.hstack([regression.mismeasured, added, regression.variables[:, -1:]])
    upper = triangular(regression.root @ stacked)
    sizes = np.abs(upper.diagonal())
    if (sizes[count:-1] < SPANNED * sizes[:count]).any() or regression.is_exact:
        raise EIVError(
            "The EV test does not apply: the instruments reproduce a regressor exactly or not at "
            "all, or the fit is exact, so IV and OLS cannot be compared."
        )
    inverse = np.linalg.inv(upper[:-1, :-1])
    coefficients = inverse @ upper[:-1, -1]
    tested, n_params = [count + j for j in chosen], layout.n_params + count
    names = [layout.names[layout.mismeasured[j]] for j in chosen]
    units = regression.units[-1] / regression.units[chosen]

    def finish(meat: Meat) -> Statistic:
        df = min(meat.clusters) - 1 if meat.clusters else nobs - n_params
        whiten = whitener(meat, "The EV test", "Test fewer variables.")
        stderrs = np.sqrt(meat.matrix.diagonal() / nobs)
        return joint(
            "Robust EV test" if robust else "EV test",
            f"no measurement error in {', '.join(names)}",
            wald(coefficients[tested], whiten, nobs).value,
            len(chosen),
            df,
            Effects(names, coefficients[tested] * units, stderrs * units, df),
        )

    if robust is None:
        variance = sizes[-1] ** 2 * nobs / (nobs - n_params)
        classical = Meat(inverse[tested] @ inverse[tested].T * variance)
        return Tally.without_pass(lambda: finish(classical))
    residual = stacked[:, -1:] - stacked[:, :-1] @ coefficients[:, None]
    scorer = regression.features.products_of(
        stacked[:, :-1] @ inverse @ inverse[tested].T, residual
    )
    return robust.tally(regression.rows, scorer, n_params).then(finish)
