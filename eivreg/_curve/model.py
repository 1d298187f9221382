"""A curve through points that have errors in x."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from eivreg._curve.checks import estimates, residuals
from eivreg._curve.corrected import CORRECTED
from eivreg._curve.formula import CurveOutcome, function_of, parse
from eivreg._curve.odr import ODR
from eivreg._data.sample.building import missing_rule
from eivreg._data.sample.sample import MemorySample, Sample
from eivreg._data.table.frames import is_dask
from eivreg._data.table.table import Table, source_of
from eivreg._engine.call import Call
from eivreg._engine.checks.error_bars import mswd_of_fit
from eivreg._engine.checks.influence import influential_rows
from eivreg._engine.checks.stated_errors import admissible_errors
from eivreg._engine.family import Family
from eivreg._exceptions import SpecificationError
from eivreg._results.model import CovType, Missing, Model, callers_names, list_methods

if TYPE_CHECKING:
    from eivreg._curve.results import CurveResults


CURVE = Family(
    "Curve",
    CurveOutcome,
    methods=(CORRECTED, ODR),
    default="corrected",
    checks=(
        influential_rows,
        admissible_errors,
        residuals.mswd,
        residuals.bars_from_readings,
        estimates.determined_parameters,
        estimates.curvature_within_errors,
        estimates.bias_of_odr,
        residuals.influential_points,
        residuals.autocorrelation,
        residuals.berkson_design,
        residuals.shared_standards,
        estimates.better_minimum,
    ),
    tests={"mswd": mswd_of_fit},
    model_arguments=("start", "missing"),
)


class Curve(Model):
    """y = f(x*, b) + scatter, where x = x* + u and y + v are observed.

    Build it with `from_formula`.
    """

    __module__ = "eivreg"
    _family = CURVE

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, start: Mapping[str, float], missing: Missing = "drop"
    ) -> Self:
        """Build a model from ``"y ~ a * np.exp(-b * x)"``.

        Parameters
        ----------
        formula : str
            The right side is one Python expression, of columns, parameters, and your own
            variables and functions. It gets numpy arrays, and must work row by row.
        data : DataFrame, table or dict
        start : dict
            Each parameter, with a value from which to begin the search.
        missing : {"drop", "raise"}
            What to do about rows with a missing value.
        """
        return cls._of(_sample(formula, data, callers_names(), start, missing), formula)

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters, in order."""
        return function_of(self._sample).names

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Any,
    ) -> "CurveResults":
        """Estimate the parameters. The model itself is not changed.

        The errors are those of the left side and of one column of the curve. Others are exact.

        Parameters
        ----------
        method : str, optional
            By default "corrected".

        {methods}
        cov_type, cov_kwds
            As in `EIV.fit`. By default "HC3", and for ``odr`` "linearized", which is ODRPACK's.
        use_t : bool, optional
            Use Student's t for p-values and intervals. By default unless the errors are absolute.

        Other Parameters
        ----------------
        {options}

        Raises
        ------
        EIVError
            If an option does not apply, or the search finds no single minimum.

        Warns
        -----
        EIVWarning
            For each of the results' ``checks`` that fails.
        """
        from eivreg._curve.results import CurveResults

        return CurveResults(*self._fitted(Call(method, cov_type, cov_kwds, use_t, options)))


def _sample(text: str, data: Any, namespace: Mapping[str, Any], start: Any, missing: str) -> Sample:
    if is_dask(data):
        raise SpecificationError(
            "A curve seeks each row's true x at every step, so it cannot run on a Dask DataFrame. "
            "Call .compute() on the columns that it uses."
        )
    source = source_of(data)
    formula = parse(text, start, list(source.names), namespace)
    table = Table.kept(source, formula.inputs)
    return MemorySample.of(formula, table, namespace, None, missing_rule(missing))


list_methods(Curve.fit, CURVE)
