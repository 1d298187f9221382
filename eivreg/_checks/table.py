"""The table of checks, in the order of `result.checks`."""

from eivreg._checks import (
    agreement_with_validation,
    calibration_strength,
    identification,
    implied_reliability,
    influential_rows,
    linearity,
    mswd,
    overidentification,
    partialled_instruments,
    reliability_of_a_dummy,
    reliability_under_weights,
    room_for_errors,
    use_of_replicates,
    use_of_true_values,
    validated_rows,
)

TABLE = (
    identification.CHECK,
    overidentification.CHECK,
    implied_reliability.CHECK,
    partialled_instruments.CHECK,
    influential_rows.CHECK,
    room_for_errors.CHECK,
    reliability_of_a_dummy.CHECK,
    reliability_under_weights.CHECK,
    mswd.CHECK,
    linearity.CHECK,
    calibration_strength.CHECK,
    agreement_with_validation.CHECK,
    validated_rows.CHECK,
    use_of_replicates.CHECK,
    use_of_true_values.CHECK,
)
