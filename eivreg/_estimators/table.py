"""The table of methods."""

from eivreg._estimators import (
    corrected,
    feldstein,
    gmm,
    griliches_hausman,
    grouping,
    ols,
    pretest,
    scatter,
    sma,
)
from eivreg._estimators.cumulant import cumulant
from eivreg._estimators.kclass import kclass
from eivreg._estimators.passing_bablok import passing_bablok
from eivreg._estimators.validated import calibration, validation
from eivreg._estimators.weighted import weighted

TABLE = (
    ols.OLS,
    kclass.FULLER,
    kclass.LIML,
    kclass.TWO_STAGE,
    gmm.GMM,
    gmm.CUE,
    cumulant.CUMULANT,
    corrected.CORRECTED,
    weighted.WEIGHTED,
    weighted.TLS,
    scatter.SCATTER,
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
DEFAULT = kclass.FULLER
METHODS = {method.name: method for method in TABLE if not method.reported_as}
BY_NAME = {name: method for method in TABLE for name in (method.name, *method.aliases)}
