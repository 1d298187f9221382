"""Cox's model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from eivreg import _arguments
from eivreg._data.sample import building
from eivreg._data.table.frames import is_dask
from eivreg._data.table.table import as_columns
from eivreg._engine.call import Call
from eivreg._exceptions import SpecificationError
from eivreg._nonlinear.checks import far_controls, number_of_events, sizes_related_to_outcome
from eivreg._nonlinear.cox.checks import (
    calibration_bias,
    entry_in_calibration,
    heavy_ties,
    many_dummies,
    sampled_risk_sets,
    small_strata,
)
from eivreg._nonlinear.cox.methods import CALIBRATION, CORRECTED
from eivreg._nonlinear.cox.outcome import SMALL_STRATUM, SurvivalOutcome
from eivreg._nonlinear.family import nonlinear_family
from eivreg._nonlinear.fitting import NAIVE
from eivreg._nonlinear.validation import VALIDATION
from eivreg._results.model import CovType, Missing, RegressionModel, callers_names, list_methods
from eivreg._types import PerRow

if TYPE_CHECKING:
    from eivreg._nonlinear.cox.results import PHRegResults

_MAX_STRATA_COLUMNS = 6


_WITHOUT_SIMEX = (
    "PHReg has no method='simex'. Use method='corrected', which takes the same errors and leaves "
    "no bias."
)
COX = nonlinear_family(
    SurvivalOutcome,
    methods=(NAIVE, CORRECTED, CALIBRATION, VALIDATION),
    checks=(
        calibration_bias,
        number_of_events,
        many_dummies,
        far_controls,
        heavy_ties,
        small_strata,
        sampled_risk_sets,
        sizes_related_to_outcome,
        entry_in_calibration,
    ),
    model_arguments=("status", "entry", "strata", "ties"),
)
COX = replace(
    COX,
    lacks={**COX.lacks, "simex": _WITHOUT_SIMEX},
    default_clusters=lambda sample: (SMALL_STRATUM,) if SMALL_STRATUM in sample.rows.extras else (),
)


class PHReg(RegressionModel):
    """Cox's proportional hazards model with errors in the variables.

    The hazard is h0(t) exp(X* b + W c), where X = X* + V is observed instead of X*. Build it with
    `from_formula`.
    """

    __module__ = "eivreg"
    _family = COX

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        status: PerRow = None,
        entry: PerRow = None,
        strata: PerRow = None,
        ties: str = "efron",
        weights: PerRow = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build a model from ``"time ~ MISMEASURED | exog(ERROR-FREE)"``. It has no intercept.

        Parameters
        ----------
        formula : str
            As for `EIV.from_formula`, but without ``iv()`` and ``absorb()``.
        data : pandas or polars frame, Arrow table, or dict of columns
        status : str, Series or array, optional
            1 or True where the event was seen, and 0 where the time is censored. By default every
            row has its event.
        entry : str, Series or array, optional
            The time after which each row is at risk.
        strata : str, Series or array, or a list of them, optional
            Each combination of labels has a baseline hazard of its own.
        ties : {"efron", "breslow"}
            The default is that of R's coxph. statsmodels' is "breslow".
        weights : str, Series or array, optional
            Sampling weights. The probabilities of being validated go in `fit`'s
            ``validation_prob``.
        missing : {"drop", "raise"}
            What to do about rows with a missing value.
        """
        if is_dask(data):
            raise SpecificationError(
                "Cox's model compares each event with all rows then at risk, so it cannot run on "
                "a Dask DataFrame. Call .compute() on the columns that it uses."
            )
        outcome = SurvivalOutcome(
            ties=_arguments.choice("value of ties", ties, ["efron", "breslow"])
        )
        if (
            isinstance(strata, str)
            and ":" in strata
            and strata not in getattr(data, "columns", data)
        ):
            strata = [each.strip() for each in strata.split(":")]
        inputs = [("status", status), ("entry", entry)]
        inputs += [("strata", each) for each in as_columns(strata, _MAX_STRATA_COLUMNS)]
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
    ) -> "PHRegResults":
        """Estimate the model. The model itself is not changed.

        Parameters
        ----------
        method : str, optional
            By default "corrected" if the errors are described or replicated, and "validation" if
            the formula has ``validated()``.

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
        from eivreg._nonlinear.cox.results import PHRegResults

        return PHRegResults(*self._fitted(Call(method, cov_type, cov_kwds, use_t, options)))


list_methods(PHReg.fit, COX)
