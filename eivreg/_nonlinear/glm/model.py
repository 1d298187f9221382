"""Logit, probit and Poisson models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from eivreg import _arguments
from eivreg._data.sample import building
from eivreg._engine.call import Call
from eivreg._exceptions import SpecificationError
from eivreg._nonlinear.checks import far_controls, number_of_events, sizes_related_to_outcome
from eivreg._nonlinear.family import nonlinear_family
from eivreg._nonlinear.fitting import NAIVE
from eivreg._nonlinear.glm.calibration import CALIBRATION
from eivreg._nonlinear.glm.checks import calibration_bias, many_dummies, simex_extrapolation
from eivreg._nonlinear.glm.corrected import CORRECTED
from eivreg._nonlinear.glm.outcome import GLMOutcome
from eivreg._nonlinear.glm.simex import SIMEX
from eivreg._nonlinear.validation import VALIDATION
from eivreg._results.model import CovType, Missing, RegressionModel, callers_names, list_methods
from eivreg._types import PerRow

if TYPE_CHECKING:
    from eivreg._nonlinear.glm.results import GLMResults

# statsmodels' family and link, by the names of their classes.
_STATSMODELS = {
    ("binomial", "logit"): "logit",
    ("binomial", "probit"): "probit",
    ("poisson", "log"): "poisson",
}


GLM_FAMILY = nonlinear_family(
    GLMOutcome,
    methods=(NAIVE, SIMEX, CORRECTED, CALIBRATION, VALIDATION),
    checks=(
        calibration_bias,
        simex_extrapolation,
        number_of_events,
        many_dummies,
        far_controls,
        sizes_related_to_outcome,
    ),
    model_arguments=("family", "offset", "exposure"),
)


def _family_name(given: Any) -> str:
    if isinstance(given, type) and given.__module__.startswith("statsmodels"):
        given = given()
    if isinstance(given, str) and given.lower() == "binomial":
        raise SpecificationError(
            "A binomial family needs its link. Use family='logit' or 'probit'."
        )
    if not hasattr(given, "link"):
        return _arguments.choice("family", given, list(_STATSMODELS.values()))
    names = type(given).__name__, type(given.link).__name__
    if (name := _STATSMODELS.get((names[0].lower(), names[1].lower()))) is None:
        raise SpecificationError(
            f"There is no correction for the {names[0]} family with the {names[1]} link. Use "
            "'logit', 'probit' or 'poisson', whose standard errors allow for overdispersion; for "
            "a linear model use EIV."
        )
    return name


class GLM(RegressionModel):
    """A logit, probit or Poisson regression with errors in the variables.

    The model is E[y] = F(offset + a + X* b + W c), where X = X* + V is observed instead of X*.
    Build it with `from_formula`.
    """

    __module__ = "eivreg"
    _family = GLM_FAMILY

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = "logit",
        weights: PerRow = None,
        offset: PerRow = None,
        exposure: PerRow = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build a model from ``"y ~ MISMEASURED | exog(ERROR-FREE)"``.

        Parameters
        ----------
        formula : str
            As for `EIV.from_formula`, but without ``iv()``. Poisson takes one factor in
            ``absorb()``. A binary y is 0/1, boolean, or has two levels, of which the later is the
            event.
        data : pandas, polars or Dask frame, Arrow table, or dict of columns
        family : {"logit", "probit", "poisson"}, or statsmodels' object for one of them
        weights : str, Series or array, optional
            A column name, a Series (aligned on the index) or an array (by position). They weight
            the rows' scores, and are not counts of rows.
        offset, exposure : str, Series or array, optional
            Added to x'b: the first as it is, and for Poisson the log of the second.
        missing : {"drop", "raise"}
            What to do about rows with a missing value.
        """
        outcome, inputs = (
            GLMOutcome(name=_family_name(family)),
            [("offset", offset), ("exposure", exposure)],
        )
        if outcome.is_binary and exposure is not None:
            raise SpecificationError(
                f"An exposure multiplies a count's mean, so a {outcome.name} has none. Use "
                "family='poisson', or offset=."
            )
        sample = building.from_formula(
            formula, data, callers_names(), weights, missing, outcome, inputs
        )
        return cls._of(sample, formula)

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Any,
    ) -> "GLMResults":
        """Estimate the model. The model itself is not changed.

        Parameters
        ----------
        method : str, optional
            By default "corrected" if the errors are described or replicated, but "simex" for a
            probit's numeric regressors; and "validation" if the formula has ``validated()``.

        {methods}
        cov_type, cov_kwds
            As in `EIV.fit`. Only a fit without errors or weights has "nonrobust".
        use_t : bool, optional
            Use Student's t for p-values and intervals. By default only with clusters or validated
            rows, and else the normal.

        Other Parameters
        ----------------
        {options}

        Raises
        ------
        EIVError
            If an option does not apply, the likelihood has no maximum, or the data cannot bear the
            stated errors.

        Warns
        -----
        EIVWarning
            For each of the results' ``checks`` that fails.
        """
        from eivreg._nonlinear.glm.results import GLMResults

        return GLMResults(*self._fitted(Call(method, cov_type, cov_kwds, use_t, options)))


list_methods(GLM.fit, GLM_FAMILY)
