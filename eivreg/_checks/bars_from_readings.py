"""Whether error bars were computed as a share of each reading.

A reading that is too low then has a small bar and a large weight, which pulls the line down by
about twice the squared share.
"""

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge
from eivreg._rows.blocks import Block
from eivreg._rows.layout import RESPONSE
from eivreg._rows.tally import Tally
from eivreg._solution.covariance import covariance
from eivreg._solution.solution import Solution
from eivreg._types import Array

# The spread of bar / reading, against its mean and against that of the bars themselves.
_STEADY, _STEADIER = 0.02, 0.2
# The bias that is allowed, in standard errors.
_SLIGHT = 0.3


def _applies(solution: Solution) -> bool:
    is_weighted = solution.method.label in ("weighted", "scatter", "resistant", "censored")
    if (
        not is_weighted
        or solution.estimate.coordinates.is_exact
        or not solution.estimate.slopes.size
    ):
        return False
    return any(i == j for i, j in solution.options["errors"].per_row)


def _plan(solution: Solution) -> Tally[Outcome]:
    errors, rows, layout = (
        solution.options["errors"],
        solution.problem.rows,
        solution.problem.layout,
    )
    keys = {j: key for (i, j), key in errors.per_row.items() if i == j}
    chosen, origin = [(*layout.mismeasured, RESPONSE)[j] for j in keys], rows.origin_before_sweeping

    def sums(block: Block) -> Array:
        values = block.before_sweeping().values()[chosen]
        values = values * origin.scale[chosen, None] + origin.center[chosen, None]
        bars = np.array([block.extra(key) for key in keys.values()])
        bars = bars if errors.option == "error_sd" else np.sqrt(bars)
        both = np.array([bars / np.maximum(np.abs(values), 1e-100), bars])
        return np.array([both.sum(axis=2), np.einsum("ijk,ijk->ij", both, both)])

    def finish(totals: Array) -> Outcome:
        means, squares = totals / rows.nobs
        of_shares, of_bars = np.sqrt(np.maximum(squares / np.maximum(means, 1e-100) ** 2 - 1, 0))
        is_share = (of_shares < _STEADY) & (of_shares < _STEADIER * of_bars)
        shares = {
            errors.names[j]: float(f"{s:.3g}")
            for j, s, i in zip(keys, means[0], is_share, strict=True)
            if i
        }
        if not shares:
            return Outcome("passed")
        name, stderrs = max(shares, key=shares.__getitem__), solution.get(covariance).stderrs()
        size = 2 * shares[name] ** 2 * np.abs(solution.estimate.params / stderrs).max()
        finding = (
            f"The error bars of {name!r} are {shares[name]:.1%} of each reading. Low readings then "
            "weigh more, which biases the line."
        )
        advice = Advice("Compute the bars from fitted values instead, or take logarithms.")
        if len(shares) == len(errors.names) and not errors.has_covariances:
            advice = Advice("Use {}.", {"error_cv": shares})
        return judge(size > _SLIGHT, finding, advice, size)

    return Tally(rows, sums, finish)


CHECK = Check("bars from the readings", _applies, _plan, is_guard=True)
