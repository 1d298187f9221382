"""Whether a reliability was stated for a regressor with two values, which it cannot describe."""

from collections.abc import Sequence

import numpy as np

from eivreg._data.rows.blocks import Rows
from eivreg._data.rows.distinct import count_distinct
from eivreg._data.rows.layout import Layout
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution


def _applies(solution: Solution) -> bool:
    described = solution.estimate.described
    return described is not None and bool(described.with_reliability)


def _plan(solution: Solution) -> Tally[CheckResult]:
    described = solution.estimate.described
    assert described is not None
    rows, layout = described.regression.rows, described.regression.layout
    rows.require_rows("Counting a regressor's values")
    variables = [layout.mismeasured[j] for j in described.with_reliability]
    harm = ", so its error depends on its true value and a reliability misstates the correction."
    return fails_if_two_valued(rows, layout, variables, harm)


def fails_if_two_valued(
    rows: Rows, layout: Layout, variables: Sequence[int], harm: str
) -> Tally[CheckResult]:
    """`harm` follows the words "takes only two values"."""

    def finish(counts: list[int]) -> CheckResult:
        finding = f"{layout.names[variables[int(np.argmin(counts))]]!r} takes only two values{harm}"
        advice = Advice("Give its error rates with misclassification=, or use validated().")
        return judge(min(counts) == 2, finding, advice)

    return count_distinct(rows, variables).then(finish)


CHECK = Check("reliability of a 0/1 regressor", _applies, _plan, is_guard=True)
