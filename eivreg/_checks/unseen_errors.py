"""Whether all rows hold gross errors of which the validated rows show none.

A calibration is then too sure of the proxy. Such errors show in the scores of OLS.
"""

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge
from eivreg._estimators.validated.calibration import Calibrated
from eivreg._estimators.validated.stages import Checked
from eivreg._rows.blocks import Block
from eivreg._rows.layout import RESPONSE
from eivreg._rows.tally import Tally
from eivreg._solution.solution import Solution
from eivreg._types import Array

LIMIT = 2.5


def _applies(solution: Solution) -> bool:
    checked, estimate = solution.estimate.found(Checked), solution.estimate
    if checked is None or checked.positions is None or estimate.coordinates.is_exact:
        return False
    return bool(estimate.found(Calibrated)) and set(solution.problem.layout.validated) != {RESPONSE}


def _plan(solution: Solution) -> Tally[Outcome]:
    regression, calibrated = solution.estimate.regression, solution.estimate.found(Calibrated)
    checked = solution.estimate.found(Checked)
    assert calibrated is not None
    assert checked is not None
    layout, plain = regression.layout, calibrated.plain
    chosen = [
        regression.n_free + j for j, v in enumerate(layout.mismeasured) if v in layout.validated
    ]

    def squares(block: Block) -> Array:
        return np.square(plain.scores(block)[chosen])

    def finish(totals: Array) -> Outcome:
        assert checked.positions is not None
        own = regression.rows.in_memory("").take(checked.positions).collect(squares)
        seen = np.average(own, axis=1, weights=checked.weights)
        factor = (totals / regression.nobs / np.maximum(seen, 1e-300)).max()
        finding = (
            f"All rows pull on the fit {factor:.1f} times as hard as the validated rows do, in "
            "mean square. So they missed some gross errors, and calibration is biased."
        )
        return judge(factor > LIMIT, finding, Advice("Use {}.", {"method": "validation"}), factor)

    return Tally(regression.rows, lambda block: block.weighted(squares(block)).sum(axis=1), finish)


CHECK = Check("gross errors beyond the validated rows", _applies, _plan)
