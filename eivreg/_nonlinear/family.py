"""The parts of a family's record that the GLM and Cox's model have in common."""

from typing import Any

from eivreg._engine.checks import influence, lags, mistakes, replicates, scales, stated_errors
from eivreg._engine.checks.check import Advice, Check, MethodCheck
from eivreg._engine.checks.shared_readings import shared_readings
from eivreg._engine.family import Family
from eivreg._engine.method import Method
from eivreg._engine.validated import checks as validation_checks
from eivreg._nonlinear.checks import agreement_with_score
from eivreg._nonlinear.outcome import NonlinearOutcome

_WAYS = (
    "give their size (reliability=, error_sd= or error_cov=) or misclassification= to fit(), or "
    "write replicates(a, b) or validated(x, truth) in the formula"
)
# The methods that only `EIV` has. A test holds this list to that family.
LINEAR_ONLY = (
    *("fuller", "liml", "2sls", "gmm", "cue", "cumulant", "griliches-hausman", "feldstein"),
    *("pretest", "wald", "bartlett", "rank", "eve", "weighted", "pev", "deming", "york", "tls"),
    *("scatter", "resistant", "censored", "passing-bablok", "sma"),
)
_FOR_LAGS = Advice("No method of this model allows for that. Drop the term, or use EIV.")
_CHECKS = (
    influence.influential_rows,
    mistakes.error_size_of_a_label,
    stated_errors.reliability_under_weights,
    validation_checks.calibration_strength,
    validation_checks.agreement_with_validation,
    validation_checks.representative_sample,
    mistakes.unused_replicates,
    mistakes.unused_true_values,
    replicates.number_of_replicates,
    replicates.normal_replicates,
    validation_checks.calibration_population,
    influence.choice_of_clusters,
    influence.clusters_behind_controls,
    mistakes.codes_for_truth,
    mistakes.hac_in_a_panel,
    scales.common_scale,
    lags.lagged_outcome.on(_FOR_LAGS),
    lags.lagged_regressor.on(_FOR_LAGS),
    shared_readings,
    replicates.choice_of_replicates,
    agreement_with_score,
)


def nonlinear_family(
    outcome: type[NonlinearOutcome],
    methods: tuple[Method, ...],
    checks: tuple[Check | MethodCheck[Any], ...],
    model_arguments: tuple[str, ...],
) -> Family:
    """The record of a model with these methods, and with these checks after the shared ones."""
    model = outcome.model
    lacks = {
        name: f"method={name!r} is consistent only in a linear model, so {model} lacks it. To "
        f"correct for the errors, {_WAYS}. Otherwise EIV fits the linear model."
        for name in LINEAR_ONLY
    }
    return Family(
        model,
        outcome,
        methods,
        "corrected",
        (*_CHECKS, *checks),
        needs_errors=(
            f"{model} must be told of the errors: {_WAYS}. For the fit that ignores them, use "
            "method='naive'; model.sensitivity() tries a range of reliabilities."
        ),
        lacks=lacks,
        model_arguments=(*model_arguments, "missing"),
        is_asymptotic=True,
    )
