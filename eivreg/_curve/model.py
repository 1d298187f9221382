"""A curve through points that have errors in x."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from eivreg._data.sample import building
from eivreg._engine.call import Call
from eivreg._linear.family import CURVE_TABLE
from eivreg._results.help import list_methods
from eivreg._results.model import CovType, Missing, Model, callers_names

if TYPE_CHECKING:
    from eivreg._curve.results import CurveResults


class Curve(Model):
    """y = f(x*, b) + scatter, where x = x* + u and y + v are observed.

    Build it with `from_formula`.
    """

    __module__ = "eivreg"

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
        return cls._of(building.of_curve(formula, data, callers_names(), start, missing), formula)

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


list_methods(Curve.fit, CURVE_TABLE)
