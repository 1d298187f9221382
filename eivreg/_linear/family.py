"""The tables of methods, one for each kind of model."""

from collections.abc import Sequence
from dataclasses import replace

from eivreg._curve.corrected import CORRECTED as CORRECTED_CURVE
from eivreg._curve.odr import ODR
from eivreg._engine.least_squares import ols
from eivreg._engine.method import Method
from eivreg._engine.validated import calibration, validation
from eivreg._linear.corrected import corrected
from eivreg._linear.instruments import feldstein, gmm, griliches_hausman, grouping, pretest
from eivreg._linear.instruments.cumulant import cumulant
from eivreg._linear.instruments.kclass import kclass
from eivreg._linear.lines import resistant, scatter, sma
from eivreg._linear.lines.censored import censored
from eivreg._linear.lines.passing_bablok import passing_bablok
from eivreg._linear.lines.weighted import weighted
from eivreg._nonlinear.calibration import CALIBRATION
from eivreg._nonlinear.corrected import CORRECTED, TILTED
from eivreg._nonlinear.glm.simex import SIMEX
from eivreg._nonlinear.naive import NAIVE
from eivreg._nonlinear.validation import VALIDATION

TABLE = (
    ols.OLS,
    kclass.FULLER,
    kclass.LIML,
    kclass.TWO_STAGE,
    gmm.GMM,
    gmm.CUE,
    cumulant.CUMULANT,
    # Limits imply it, so it stands before the method that error bars imply.
    censored.CENSORED,
    corrected.CORRECTED,
    weighted.WEIGHTED,
    weighted.TLS,
    scatter.SCATTER,
    resistant.RESISTANT,
    passing_bablok.PASSING_BABLOK,
    sma.SMA,
    griliches_hausman.GRILICHES_HAUSMAN,
    calibration.CALIBRATION,
    validation.VALIDATION,
    grouping.WALD,
    grouping.BARTLETT,
    grouping.RANK,
    feldstein.FELDSTEIN,
    pretest.PRETEST,
)
GLM_TABLE = (NAIVE, SIMEX, CORRECTED, CALIBRATION, VALIDATION)
PHREG_TABLE = (
    NAIVE,
    replace(CORRECTED, options=tuple(each for each in CORRECTED.options if each is not TILTED)),
    CALIBRATION,
    VALIDATION,
)
CURVE_TABLE = (CORRECTED_CURVE, ODR)
# Of the linear model. The others have no method that needs no knowledge of the errors.
DEFAULT = kclass.FULLER
METHODS = {method.name: method for method in TABLE if not method.reported_as}


def _by_name(table: Sequence[Method]) -> dict[str, Method]:
    return {name: method for method in table for name in (method.name, *method.aliases)}


BY_NAME = _by_name(TABLE)
BY_MODEL = {
    "EIV": BY_NAME,
    "GLM": _by_name(GLM_TABLE),
    "PHReg": _by_name(PHREG_TABLE),
    "Curve": _by_name(CURVE_TABLE),
}
