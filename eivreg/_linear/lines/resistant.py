"""A line with error bars and intrinsic scatter that ignores outliers, by Tukey's bisquare."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.rows.blocks import Block, Rows, Scorer, shared
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, method_check
from eivreg._engine.checks.error_bars import heteroskedasticity, is_heteroskedastic_in
from eivreg._engine.checks.questions import Wording
from eivreg._engine.checks.stated_errors import admissible_errors
from eivreg._engine.equations.equations import Equations, Point
from eivreg._engine.equations.stacking import stacked
from eivreg._engine.estimate import Estimate, LeaveOut, Linear, OwnCovariance, Words
from eivreg._engine.inference import leave_out
from eivreg._engine.least_squares import intrinsic_scatter
from eivreg._engine.method import Method, Options
from eivreg._engine.options import ERRORS, read_errors
from eivreg._engine.solution import Solution
from eivreg._errors.description import ErrorDescription
from eivreg._errors.feasibility import Admissibility
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import EIVError
from eivreg._linear.lines.points import LinePoints, read_unweighted_line, require_error_bars
from eivreg._types import Array, Mask

# The bisquare's cut-off, in standard deviations of a residual.
CUTOFF = 4.685
# For a normal residual d with weight w, the mean of w d^2 over the mean of w.
_CONSISTENCY = 0.828073
# The efficiency of the scatter's estimate under normal errors, relative to least squares.
_EFFICIENCY = 0.7
# The number of lines that are tried for a start, and of the points on which they are judged.
_TRIAL_LINES = 500
# An x is outlying beyond so many robust standard deviations.
_OUTLYING_X = 3.5
# Two slopes disagree if they differ by so many standard errors, and by this share too, since
# leaving out the high readings of x biases a slope a little.
_MIN_GAP_IN_STDERRS = 2.8
_MIN_RELATIVE_GAP = 0.25
MIN_POINTS = 5
_MAX_STEPS = 1000
_MAX_LEVERAGE = 0.99
# In working units: the least variance of a residual, and the rounding error of one.
_MIN_VARIANCE = 1e-20
_ROUNDING = 1e-14
TRANSFORM = Advice("Transform the variables so that it is homoskedastic, as logarithms often do.")


class Outliers(NamedTuple):
    """The rows that have no weight."""

    flags: Mask
    # For the other rows: the standardised residuals, and the estimated true x.
    distances: Array
    true: Array

    @property
    def is_heteroskedastic(self) -> bool:
        return bool(self.flags.any()) and is_heteroskedastic_in(self.distances, self.true)


@dataclass(frozen=True, kw_only=True)
class ResistantEstimate(Estimate):
    outliers: Outliers


class _WeightedPoints(NamedTuple):
    residuals: Array
    stated: Array
    variances: Array
    weights: Array
    # The estimated true x.
    true: Array

    @classmethod
    def at(cls, points: LinePoints, line: Array, scatter: float) -> "_WeightedPoints":
        residuals, stated = points.y - line[0] - line[1] * points.x, points.stated(line[1])
        variances = np.maximum(stated + scatter, _MIN_VARIANCE)
        ratios = residuals / variances
        weights = np.square(np.maximum(1 - residuals * ratios / CUTOFF**2, 0))
        true = points.x + (line[1] * points.xx - points.xy) * ratios
        return cls(residuals, stated, variances, weights, true)

    def axes(self) -> tuple[Array, Array]:
        """Two directions in which the line moves by one standard error, and the step along each."""
        precisions = self.weights / self.variances
        total = precisions.sum()
        centre = precisions @ self.true / total
        moved = precisions * (self.true - centre)
        sizes = np.sqrt([total, moved @ (self.true - centre)])
        pulls = np.array([precisions @ self.residuals, moved @ self.residuals])
        return np.array([[1, -centre], [0, 1]]) / sizes, pulls / sizes

    def scatter(self, shares: Array) -> Array:
        """The variance at which the weighted squares are these multiples of what they should be."""
        targets = shares * _CONSISTENCY * max(self.weights.sum() - 2, 0.5)
        return intrinsic_scatter.solve(
            partial(intrinsic_scatter.sums, self.weights * self.residuals**2, self.stated), targets
        )


def _start(points: LinePoints) -> tuple[Array, float]:
    """Of lines through two points, the one with the least sum of the smallest 75% of e^2.

    Where most points form one cluster, any line through it does as well as the true one. So if the
    points that it rejects hold much of x's spread, the line of least bisquare loss is taken.
    """
    # Sorted, so that the order of the rows does not matter.
    order = np.argsort(points.x + 1e-9 * points.y)
    chosen = order[np.unique(np.linspace(0, len(order) - 1, _TRIAL_LINES).round().astype(np.intp))]
    x, y, count = points.x[chosen], points.y[chosen], len(chosen)
    if count * (count - 1) <= 2 * _TRIAL_LINES:
        first, second = np.triu_indices(count, 1)
    else:
        first, second = np.random.default_rng(0).integers(count, size=(2, _TRIAL_LINES))
    slopes = (y[first] - y[second]) / (x[first] - x[second])
    intercepts = y[first] - slopes * x[first]
    squares = np.square(y - intercepts[:, None] - slopes[:, None] * x)
    best = _least(np.sort(squares, axis=1)[:, : -(-3 * count // 4)])
    stated, widening = (
        LinePoints(*(each[chosen] for each in points)).stated,
        1 + 5 / (len(order) - 2),
    )
    excess = squares[best] * (1.4826 * widening) ** 2 - stated(slopes[best])
    scatter, leverages = max(float(np.median(excess)), 0), np.square(x - np.median(x))
    # Points that are only nearly rejected have too little weight to turn the line.
    if leverages @ (squares[best] > 3**2 * (stated(slopes[best]) + scatter)) > leverages.sum() / 4:
        shares = squares / np.maximum(stated(slopes[:, None]) + scatter, _MIN_VARIANCE) / CUTOFF**2
        best = _least(-(np.maximum(1 - shares, 0) ** 3))
    return np.array([intercepts[best], slopes[best]]), scatter


def _least(losses: Array) -> int:
    """The row with the least sum. That of a vertical line is not a number."""
    return int(np.nan_to_num(losses.sum(axis=1), nan=np.inf).argmin())


def _settle(
    points: LinePoints, tolerance: float, start: tuple[Array, float]
) -> tuple[Array, float]:
    """Iterate to the line and its scatter. The tolerance is in standard errors."""
    (line, scatter), last, damping = start, np.inf, 1.0
    for _ in range(_MAX_STEPS):
        rows = _WeightedPoints.at(points, line, scatter)
        if len(kept := rows.true[rows.weights > 0]) < 3 or not np.ptp(kept):
            break
        (axes, along), found = rows.axes(), float(rows.scatter(np.ones(1))[0])
        step, variance = axes @ along, float(np.median(rows.variances))
        size = np.abs(along).max() + abs(found - scatter) / variance * len(points.x) ** 0.5
        if size < tolerance + _ROUNDING * (len(points.x) / variance) ** 0.5:
            return line + step, found * (found > _MIN_VARIANCE)
        # With few rows, undamped steps can oscillate between no scatter and some.
        damping, last = max(damping / 2, 0.1) if size > last else min(1.0, 1.5 * damping), size
        line, scatter = line + damping * step, scatter + damping * (found - scatter)
    raise EIVError(
        "The resistant line did not converge: too few of the points agree on one line. Look at "
        "them, and check the error bars."
    )


def _without_far_x(
    points: LinePoints, line: Array, scatter: float, tolerance: float
) -> tuple[LinePoints, Array, float] | None:
    """The line of the other points, if high-leverage points have pulled this one away from it.

    Where the correlation is modest, a flat line through such points leaves no large residual.
    """
    gaps = np.abs(points.x - np.median(points.x))
    is_far, leverages = (
        gaps > _OUTLYING_X * 1.4826 * np.median(gaps),
        _WeightedPoints.at(points, line, scatter).weights * gaps**2,
    )
    near = LinePoints(*(each[~is_far] for each in points))
    if (
        leverages @ is_far <= leverages.sum() / 4
        or is_far.mean() > 1 / 3
        or len(near.x) < 2 * MIN_POINTS
    ):
        return None
    # A cluster whose spread is mostly error has no slope of its own.
    if near.xx.mean() >= near.x.var() / 2:
        return None
    try:
        own = _settle(near, tolerance, _start(near))
    except (EIVError, np.linalg.LinAlgError):
        return None
    stderr = _WeightedPoints.at(near, *own).axes()[0][1, 1] / (1 - near.xx.mean() / near.x.var())
    if not abs(own[0][1] - line[1]) > max(
        _MIN_GAP_IN_STDERRS * stderr, _MIN_RELATIVE_GAP * abs(own[0][1])
    ):
        return None
    # A huge y gives these points a bisquare weight of zero.
    points = points._replace(y=np.where(is_far, 1e50, points.y))
    return points, *_settle(points, tolerance, own)


@dataclass(frozen=True)
class _Bisquare(Equations):
    """The equations in the line, and in the scatter's variance over `unit` unless that is 0."""

    rows: Rows
    points: LinePoints
    unit: float

    def _at(self, point: Point, block: Block) -> _WeightedPoints:
        own = LinePoints(*(each[block.span] for each in self.points))
        return _WeightedPoints.at(own, point.coefficients, point.coefficients[2:].sum() * self.unit)

    def scores(self, point: Point) -> Scorer:
        def scores(block: Block) -> Array:
            rows = self._at(point, block)
            pull = rows.weights * rows.residuals / rows.variances
            of_scatter = pull * rows.residuals - _CONSISTENCY * (rows.weights - 2 / self.rows.nobs)
            return np.stack([pull, pull * rows.true, of_scatter][: len(point.coefficients)])

        return scores

    def directions(self, point: Point) -> Array:
        # Gross outliers set the working units, which then say nothing of the residuals' size.
        found = np.eye(len(point.coefficients))
        found[:2, :2] = self._at(point, self.rows.whole()).axes()[0] * self.rows.nobs**0.5
        return found

    def effective(self, point: Point) -> Scorer:
        def effective(block: Block) -> Array:
            rows = self._at(point, block)
            return np.stack([np.ones(block.size), rows.true]) * np.sqrt(
                rows.weights / rows.variances
            )

        return effective


def resistant(problem: Problem, *, errors: ErrorDescription) -> Estimate:
    """York's line with intrinsic scatter, each point weighted by (1 - (d / 4.685)^2)^2, where d is
    its residual over that residual's standard deviation. Points beyond 4.685 are the outliers.

    It starts from least trimmed squares. The scatter makes the weighted mean of d^2 that of normal
    errors.
    """
    regression = regress(problem.rows, problem.layout)
    found = Line.through(regression, apply_errors(errors, regression), 1e-9)
    return Estimate.of_draw(regression, found.line) if problem.is_draw else found.estimate()


class Line(NamedTuple):
    regression: Regression
    known: KnownErrors
    points: LinePoints
    line: Array
    # The variance of the equation's error.
    scatter: float

    @classmethod
    def through(cls, regression: Regression, known: KnownErrors, tolerance: float) -> "Line":
        if regression.nobs < MIN_POINTS:
            raise EIVError(
                f"Finding outliers takes at least {MIN_POINTS} points. Use method='york'."
            )
        points = LinePoints.of(regression, known)
        found = _settle(points, tolerance, _start(points))
        return cls(
            regression, known, *(_without_far_x(points, *found, tolerance) or (points, *found))
        )

    @property
    def outliers(self) -> Mask:
        return _WeightedPoints.at(self.points, self.line, self.scatter).weights == 0

    def estimate(self) -> ResistantEstimate:
        return _estimate(*self)


def _estimate(
    regression: Regression, known: KnownErrors, points: LinePoints, line: Array, scatter: float
) -> ResistantEstimate:
    rows = _WeightedPoints.at(points, line, scatter)
    unit, count = float(np.median(rows.variances)), int(np.count_nonzero(rows.weights))
    at = Point(np.append(line, scatter / unit) if scatter else line)
    (root,) = stacked([_Bisquare(regression.rows, points, unit)], [at])
    influence, units = shared(lambda block: root.influence(block)[:2]), regression.units[-1]
    words = Words(
        "a straight line with normal scatter and errors of the stated size, except for outliers "
        "that are fewer than a quarter of the points",
        details=(
            ("Errors", known.in_words()),
            ("Intrinsic scatter", f"{scatter**0.5 * units:.4g}"),
            ("Outliers", f"{regression.nobs - count:,} of {regression.nobs:,} points"),
        ),
    )
    df = _EFFICIENCY * (count - 2)
    linear = Linear(
        regression,
        line,
        known,
        scatter=lambda at: rows.scatter(at / regression.df_resid) * units**2,
        scatter_df=df,
    )
    estimate = ResistantEstimate(
        regression,
        line,
        influence,
        words,
        linear,
        own_covariance=OwnCovariance({"nonrobust": "the weights are estimated"}, df=count - 2),
        leave_out=LeaveOut(lambda: root.effective, max_leverage=_MAX_LEVERAGE),
        outliers=(outliers := _outliers(rows)),
    ).checking(even_scatter.on(outliers))
    if not scatter and points.xx.any():
        estimate = estimate.checking(admissible_errors.on(_admissibility(rows, df)))

    scores = partial(leave_out.left_out_influence, estimate)
    return replace(estimate, leave_out=replace(estimate.leave_out, scores=scores))


def _outliers(rows: _WeightedPoints) -> Outliers:
    kept = rows.weights > 0
    return Outliers(~kept, (rows.residuals / np.sqrt(rows.variances))[kept], rows.true[kept])


def _admissibility(rows: _WeightedPoints, df: float) -> Admissibility:
    squares = rows.weights @ (rows.residuals**2 / rows.variances)
    ratio = float(squares / _CONSISTENCY / max(rows.weights.sum() - 2, 0.5))
    return Admissibility.of_residuals(ratio, df)


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    found = read_errors(
        read_unweighted_line("resistant", options, sample, requests), sample, requests
    )
    require_error_bars("resistant", found["errors"], "outliers would spoil those")
    return found


@method_check("even scatter", is_guard=True)
def even_scatter(solution: Solution, outliers: Outliers) -> CheckResult:
    """Whether the resistant line's outliers are only the wide end of a heteroskedastic scatter."""
    if not outliers.flags.any():
        return CheckResult("passed")
    wording = Wording(
        "The scatter is heteroskedastic (it changes with x)",
        "So sound points pass for outliers where it is wide, and the intervals are too short.",
        TRANSFORM,
    )
    test = heteroskedasticity(outliers.distances, outliers.true)
    return questions.error_distribution(wording, *test)


RESISTANT = Method(
    "resistant",
    "Resistant line",
    resistant,
    ERRORS,
    mistaken_as=("robust", "bisquare", "huber", "rlm"),
    read=_read,
    covariance=lambda options, sample: "HC3",
    needs_memory="search for outliers",
)
