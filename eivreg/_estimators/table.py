"""The tables of methods, one for each kind of model."""

from collections.abc import Sequence
from dataclasses import replace

from eivreg._estimators import (
    corrected,
    feldstein,
    gmm,
    griliches_hausman,
    grouping,
    ols,
    pretest,
    resistant,
    scatter,
    sma,
)
from eivreg._estimators.censored import censored
from eivreg._estimators.cumulant import cumulant
from eivreg._estimators.curves.corrected import CORRECTED as CORRECTED_CURVE
from eivreg._estimators.curves.odr import ODR
from eivreg._estimators.kclass import kclass
from eivreg._estimators.nonlinear.calibration import CALIBRATION
from eivreg._estimators.nonlinear.corrected import CORRECTED, TILTED
from eivreg._estimators.nonlinear.naive import NAIVE
from eivreg._estimators.nonlinear.simex import SIMEX
from eivreg._estimators.nonlinear.validation import VALIDATION
from eivreg._estimators.passing_bablok import passing_bablok
from eivreg._estimators.validated import calibration, validation
from eivreg._estimators.weighted import weighted
from eivreg._method.declaration import Method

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
