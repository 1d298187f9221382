"""The validated rows' own fit, sharpened by all the rows."""

from functools import partial

import numpy as np

from eivreg._algebra.regression import Regression, regress
from eivreg._estimate.estimate import Estimate, Words
from eivreg._estimate.parts import LeaveOut, Linear, OwnCovariance
from eivreg._estimators.ols import least_squares
from eivreg._estimators.validated import stages
from eivreg._estimators.validated.stages import PLAIN, Checked, Stage
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._method.declaration import Method, Options, Setting
from eivreg._rows.blocks import Scorer
from eivreg._rows.layout import RESPONSE
from eivreg._rows.problem import Problem
from eivreg._types import Array, Indices


def validation(problem: Problem) -> Estimate:
    """b = b1 - C (b2 - b3). b1 is OLS on the true values in the validated rows, b2 on the proxies
    in those rows, and b3 on the proxies in all rows. C regresses the influence of b1 on that of
    b2 - b3.

    b2 - b3 estimates zero whatever the errors are, so it can only take noise out of b1.
    """
    regression = regress(problem.rows, problem.layout)
    return sharpened(problem, stages.fit_of_all(least_squares(regression)), Checked.of(regression))


def on_the_truth(regression: Regression, checked: Checked) -> tuple[Stage, Indices, int]:
    """b1, the rows that it uses, and the degrees of freedom that it spends."""
    rows = regression.rows.in_memory("")
    values = checked.values + checked.gaps
    used = np.arange(len(checked))
    stage, spent = Stage(values[:-1], values[-1], checked.weights), len(values) - 1
    if rows.effects is not None:
        assert checked.positions is not None
        try:
            used, effects = rows.effects.take(checked.positions, None, None)
        except EIVError:
            used = used[:0]
        if not len(used) or len(used) <= (spent := spent - 1 + effects.rank):
            raise EIVError(
                "Too few validated rows share a level of the absorbed factors, and only those can "
                "estimate the slopes within levels. Validate several rows of each level, or use "
                "method='calibration'."
            )
        values, weights = values[1:, used].copy(), checked.weights[used]
        effects.sweep(values, weights)
        stage = Stage(values[:-1], values[-1], weights, effects.leverage(weights)[0][:])
    stage.require_variation(regression, checked.truths, "true values")
    return stage, used, spent


def sharpened(problem: Problem, plain: Estimate, checked: Checked) -> Estimate:
    regression, positions, dependence = plain.regression, checked.positions, problem.dependence
    assert positions is not None
    rows, size = regression.rows.in_memory(""), len(plain.coefficients)
    first, used, spent = on_the_truth(regression, checked)
    second = Stage(checked.values[:-1], checked.values[-1], checked.weights)
    is_all = len(checked) == rows.nobs
    # Under absorb() the first coefficient is the constant that stands for the effects.
    hidden = size - len(first.coefficients)

    def of_first(kind: str | None) -> Array:
        changes = np.zeros((size, len(checked)))
        changes[hidden:, used] = first.changes(kind, lambda key: rows.extras[key][positions[used]])
        return changes

    def of_second(kind: str | None) -> Array:
        return second.changes(kind, lambda key: rows.extras[key][positions])

    second.require_variation(regression, checked.proxies, "proxies")
    everything = plain.scores
    both = stages.added(
        rows,
        lambda block: np.vstack([np.zeros((size, block.size)), -everything(block)]),
        positions,
        np.vstack([of_first(PLAIN), of_second(PLAIN)]),
    )
    spread, mix = dependence.spread(rows, both).matrix, np.zeros((size, size))
    if not is_all:
        mix[:, hidden:] = spread[:size, size + hidden :] @ np.linalg.pinv(
            spread[size + hidden :, size + hidden :], 1e-12, hermitian=True
        )
    coefficients = np.pad(first.coefficients, (hidden, 0)) - mix @ (
        second.coefficients - plain.coefficients
    )

    def scores(kind: str | None) -> Scorer:
        # Fitting C to the same rows makes their scores too small, by about this factor.
        factor = 1 if kind == PLAIN or is_all else np.sqrt(len(used) / (len(used) - size + hidden))
        of_all, scaled = stages.scores_of_all(plain, kind), factor * mix
        changes = factor * of_first(kind) - scaled @ of_second(kind)
        return stages.added(rows, lambda block: scaled @ of_all(block), positions, changes)

    residuals = first.response - coefficients[hidden:] @ first.regressors
    variance = (
        float(first.weights @ residuals**2) * len(used) / first.weights.sum() / (len(used) - spent)
    )
    linear = Linear(
        regression,
        coefficients,
        implies_no_errors=stages.ANY_ERRORS,
        unexplained=_unexplained(regression, checked, variance * (len(used) - spent) / len(used)),
        scatter=lambda at: variance * regression.units[-1] ** 2 * regression.df_resid / at,
    )
    return Estimate(
        regression,
        coefficients,
        scores(PLAIN),
        Words(
            "validated rows that are a random sample of all rows, and true values without error",
            details=(*checked.describe(regression), ("Gain", _gain(regression, spread, mix))),
        ),
        linear,
        own_covariance=OwnCovariance(
            {"nonrobust": "the proxies' errors may depend on anything, y included"},
            df=stages.freedom(regression, checked, dependence, len(checked) - len(used) + spent),
        ),
        leave_out=LeaveOut(scores=scores),
        evidence=(checked,),
    )


def _unexplained(regression: Regression, checked: Checked, mean_square: float) -> float:
    """The validated rows' residual, on the scale that gives their R-squared."""
    true = checked.truths[RESPONSE] / regression.units[-1]
    centre = np.average(true, weights=checked.weights) if regression.has_constant else 0
    total = np.average((true - centre) ** 2, weights=checked.weights)
    return float(mean_square / max(total, 1e-300) * regression.total_squares[-1])


def _gain(regression: Regression, spread: Array, mix: Array) -> str:
    layout, size = regression.layout, len(mix)
    chosen = [j for j, v in enumerate(layout.coefficients) if v in layout.validated]
    chosen = chosen or [j for j, v in enumerate(layout.coefficients) if v]
    basis = regression.basis[chosen[:5]]
    alone = ((basis @ spread[:size, :size]) * basis).sum(axis=1)
    saved = ((basis @ mix @ spread[size:, :size]) * basis).sum(axis=1) / np.maximum(alone, 1e-300)
    names = [layout.names[layout.coefficients[j]] for j in chosen]
    return gain_in_words(names, 1 - saved)


def gain_in_words(names: list[str], ratios: Array) -> str:
    """From the ratios of variances."""
    pairs = zip(names[:5], np.sqrt(np.maximum(ratios, 0)), strict=False)
    shares = "; ".join(f"{name}: {ratio:.2f}" for name, ratio in pairs)
    return f"standard error over that of the validated rows alone, for {shares}"


def read_validated(name: str, options: Options, setting: Setting) -> Options:
    if not setting.layout.validated:
        raise SpecificationError(
            f"method={name!r} needs validated(proxy, truth) in the formula, as in "
            "'y ~ validated(x, x_true)'."
        )
    return options


VALIDATION = Method(
    "validation",
    "Validation sample",
    validation,
    is_implied=lambda options, layout: bool(layout.validated),
    read=partial(read_validated, "validation"),
    covariance=lambda options, setting: "HC3",
    needs_memory="validated rows",
    uses_truth=True,
)
