"""Regression when the regressors are measured with error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from eivreg import _moved, datasets
from eivreg._curve.model import Curve
from eivreg._data.formula.row_wise import row_wise
from eivreg._errors.revisions import ols_bias, revision_cov
from eivreg._exceptions import (
    EIVError,
    EIVWarning,
    InfeasibleError,
    NotAvailableError,
    SpecificationError,
)
from eivreg._linear.instruments.anderson_rubin import ConfidenceSet
from eivreg._linear.model import EIV
from eivreg._nonlinear.cox.model import PHReg
from eivreg._nonlinear.glm.model import GLM
from eivreg._nonlinear.glm.prediction import MeanPrediction
from eivreg._results.prediction import Prediction
from eivreg._results.report.document import Document

if TYPE_CHECKING:
    from eivreg import plots
    from eivreg._curve.results import CurveResults
    from eivreg._linear.results import EIVResults
    from eivreg._nonlinear.cox.results import PHRegResults
    from eivreg._nonlinear.glm.marginal_effects import MarginalEffects
    from eivreg._nonlinear.glm.results import GLMResults
    from eivreg._results.compare import Comparison, compare
    from eivreg._results.hypothesis_test import HypothesisTest
    from eivreg._simulation.study import Simulation, simulate

__version__ = "0.3.0"

_moved.install()

__all__ = [
    "EIV",
    "GLM",
    "Comparison",
    "ConfidenceSet",
    "Curve",
    "CurveResults",
    "Document",
    "EIVError",
    "EIVResults",
    "EIVWarning",
    "GLMResults",
    "HypothesisTest",
    "InfeasibleError",
    "MarginalEffects",
    "MeanPrediction",
    "NotAvailableError",
    "PHReg",
    "PHRegResults",
    "Prediction",
    "Simulation",
    "SpecificationError",
    "compare",
    "datasets",
    "ols_bias",
    "plots",
    "revision_cov",
    "row_wise",
    "simulate",
]

# Loaded on first use, so that importing eivreg does not import statsmodels.
_ON_DEMAND = {
    "Comparison": "_results.compare",
    "compare": "_results.compare",
    "CurveResults": "_curve.results",
    "EIVResults": "_linear.results",
    "GLMResults": "_nonlinear.glm.results",
    "PHRegResults": "_nonlinear.cox.results",
    "MarginalEffects": "_nonlinear.glm.marginal_effects",
    "HypothesisTest": "_results.hypothesis_test",
    "Simulation": "_simulation.study",
    "simulate": "_simulation.study",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("eivreg.plots")
    if name in _ON_DEMAND:
        return getattr(import_module(f"eivreg.{_ON_DEMAND[name]}"), name)
    raise AttributeError(f"module 'eivreg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
