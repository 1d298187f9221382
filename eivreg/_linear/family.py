"""The linear model: its methods, its checks and its tests."""

from eivreg._data.formula.outcome import Outcome
from eivreg._engine.checks import influence, lags, mistakes, replicates, scales, stated_errors
from eivreg._engine.checks.check import Advice
from eivreg._engine.checks.error_bars import mswd_of_fit
from eivreg._engine.checks.shared_readings import shared_readings
from eivreg._engine.family import Family
from eivreg._engine.least_squares.ols import OLS
from eivreg._engine.validated import checks as validation_checks
from eivreg._linear import checks, validated
from eivreg._linear.corrected.corrected import CORRECTED
from eivreg._linear.instruments import checks as moment_checks
from eivreg._linear.instruments import gmm, griliches_hausman, grouping, hausman_checks
from eivreg._linear.instruments.cumulant.cumulant import CUMULANT
from eivreg._linear.instruments.curvature import rival_quadratic
from eivreg._linear.instruments.kclass import FULLER, LIML, TWO_STAGE
from eivreg._linear.instruments.ols_or_iv import FELDSTEIN, PRETEST
from eivreg._linear.instruments.tests import TESTS
from eivreg._linear.lines import checks as line_checks
from eivreg._linear.lines import resistant, scatter, sma
from eivreg._linear.lines.censored import checks as censored_checks
from eivreg._linear.lines.censored.censored import CENSORED
from eivreg._linear.lines.passing_bablok import checks as rank_checks
from eivreg._linear.lines.passing_bablok.passing_bablok import PASSING_BABLOK
from eivreg._linear.lines.weighted import weighted

_FOR_LAGGED_Y = Advice(
    "Write the lag before the bar and the unit first in absorb(), and fit "
    "'griliches-hausman' with your time= and leads=False."
)
_FOR_LAGGED_X = Advice(
    "Leave it out of iv(). As a regressor, write it before the bar. Then fit "
    "'griliches-hausman' with your time=, and with ma_order=1 for a lag of one period."
)

LINEAR = Family(
    "EIV",
    Outcome,
    methods=(
        OLS,
        FULLER,
        LIML,
        TWO_STAGE,
        gmm.GMM,
        gmm.CUE,
        CUMULANT,
        # Limits imply it, so it stands before the method that error bars imply.
        CENSORED,
        CORRECTED,
        weighted.WEIGHTED,
        weighted.TLS,
        scatter.SCATTER,
        resistant.RESISTANT,
        PASSING_BABLOK,
        sma.SMA,
        griliches_hausman.GRILICHES_HAUSMAN,
        validated.CALIBRATION,
        validated.VALIDATION,
        grouping.WALD,
        grouping.BARTLETT,
        grouping.RANK,
        FELDSTEIN,
        PRETEST,
    ),
    default="fuller",
    checks=(
        moment_checks.identification,
        moment_checks.overidentification,
        moment_checks.implied_reliability,
        hausman_checks.partialled_instruments,
        influence.influential_rows,
        stated_errors.admissible_errors,
        mistakes.error_size_of_a_label,
        stated_errors.reliability_under_weights,
        line_checks.mswd,
        rank_checks.linearity,
        validation_checks.calibration_strength,
        validation_checks.agreement_with_validation,
        validation_checks.representative_sample,
        mistakes.unused_replicates,
        mistakes.unused_true_values,
        hausman_checks.symmetric_errors,
        replicates.number_of_replicates,
        replicates.normal_replicates,
        checks.serially_correlated_errors,
        validation_checks.calibration_population,
        checks.unseen_errors,
        checks.errors_related_to_y,
        influence.choice_of_clusters,
        influence.clusters_behind_controls,
        mistakes.codes_for_truth,
        mistakes.hac_in_a_panel,
        scales.common_scale,
        lags.lagged_outcome.on(_FOR_LAGGED_Y),
        lags.lagged_regressor.on(_FOR_LAGGED_X),
        shared_readings,
        replicates.choice_of_replicates,
        moment_checks.instrumented_label,
        line_checks.outliers,
        resistant.even_scatter,
        rank_checks.rounding,
        rank_checks.related_readings,
        rank_checks.slope_near_one,
        line_checks.units_of_linnet,
        sma.homoskedastic_errors,
        line_checks.bars_from_readings,
        censored_checks.statement_of_limits,
        censored_checks.bars_related_to_x,
        censored_checks.normal_scatter,
    ),
    tests={"mswd": mswd_of_fit, **TESTS},
    details=(rival_quadratic,),
    model_arguments=("missing",),
)
