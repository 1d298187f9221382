"""The checks that a random part of a large sample settles, so that `fit` need not wait for them.

Each rule passes only with a wide margin, and any doubt goes to the check itself. The summary always
has the figures of all rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eivreg._core.blocks import Block, MemoryRows, Rows, Scorer
from eivreg._core.dependence import Dependence, Independent, Spread
from eivreg._core.tally import Tally
from eivreg._exceptions import EIVError
from eivreg._fit.solution import Solution
from eivreg._inference import identification, uneven_errors

LARGE = 200_000
_ROWS = 8192
# Without rows of more than this leverage, a variance is known to about a tenth.
_HEAVY, _MARGIN = 0.01, 0.7


@dataclass(frozen=True)
class _AtLeast(Dependence):
    """A covariance of scores that is smaller than that of all rows, so that tests reject sooner."""

    few: Block

    def tally(self, rows: Rows, scorer: Scorer, n_params: int | None = None) -> Tally[Spread]:
        scores = self.few.weighted(scorer(self.few))
        for _ in range(5):
            leverage = np.einsum("ij,ij->j", np.linalg.inv(scores @ scores.T) @ scores, scores)
            scores[:, leverage > _HEAVY] = 0
            if leverage.max() < 2 * _HEAVY:
                break
        else:
            raise EIVError("The scores' tails are too heavy for a part of the rows to tell.")
        return Tally.without_pass(lambda: Spread(scores @ scores.T * (_MARGIN / _ROWS)))


def can_wait(solution: Solution) -> set[str]:
    """The quantities of a diagnosis that cannot raise a warning."""
    rows, system = solution.estimate.regression.rows, solution.estimate.instruments
    if not isinstance(rows, MemoryRows):
        return set()
    dependence, silent = solution.problem.dependence, {"ev", "robust_ev", "figures"}
    is_white = isinstance(dependence, Independent) and not dependence.homoskedastic
    if rows.nobs < LARGE or system is None or not is_white:
        return silent
    few = _random_part(rows)
    rules: dict[str, Callable[[], bool]] = {
        "identification": lambda: identification.is_plainly_strong(system, few),
        "overid": lambda: (
            solution.overid_test(_AtLeast(few)).take().pvalue > identification.OVERID_LEVEL
        ),
        "uneven_errors": lambda: (
            uneven_errors.applies(system) and uneven_errors.is_plainly_slight(system, few)
        ),
    }
    return silent | {name for name, rule in rules.items() if _holds(rule)}


def _random_part(rows: MemoryRows) -> Block:
    chosen = np.sort(np.random.default_rng(0).integers(rows.nobs, size=_ROWS))
    return rows.take(chosen).whole()


def _holds(rule: Callable[[], bool]) -> bool:
    try:
        return rule()
    except (EIVError, np.linalg.LinAlgError):
        return False
