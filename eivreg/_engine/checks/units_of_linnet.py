"""Whether it matters that Linnet's line takes the ratio of the CVs for that of the errors.

That holds only where both methods read alike. Laboratories need his own number, so it stands.
"""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._linear.lines.weighted import linnet

# The bias that is allowed, in standard errors.
LIMIT = 0.5
# Beyond this ratio of the means the MSWD misleads, even if the slope does not.
_UNLIKE = 2


def _applies(solution: Solution) -> bool:
    return "mswd" in solution.estimate.statistics and bool(solution.options["errors"].variation)


@without_pass
def _plan(solution: Solution) -> CheckResult:
    rows, layout = solution.problem.rows.in_memory(""), solution.problem.layout
    values = rows.raw().collect(Block.values)[[*layout.mismeasured, RESPONSE]]
    ratio, cvs = values[1].sum() / values[0].sum(), linnet.squared_cvs(solution.options["errors"])
    other = ratio * linnet.line(values / np.array([[1], [ratio]]), rows.weights, cvs)[0][1]
    size = abs(other - solution.estimate.params[1]) / max(
        solution.get(covariance).stderrs()[1], 1e-12 * abs(other)
    )
    finding = (
        f"Linnet's method takes both variables to be in the same units, but y is on average "
        f"{ratio:.3g} times x. That distorts the MSWD, and biases the slope by {size:.1f} standard "
        f"errors: with y rescaled it is {other:.4g}."
    )
    return judge(
        size > LIMIT or not 1 / _UNLIKE < ratio < _UNLIKE,
        finding,
        Advice("Rescale y, or use {}.", {"method": "scatter"}),
        size,
    )


CHECK = Check("units of Linnet's line", _applies, _plan, is_guard=True)
