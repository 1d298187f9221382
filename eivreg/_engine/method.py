"""The form in which a method declares its options, its needs and its default covariance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.estimate import Estimate
from eivreg._engine.inference.resampling import FromCounts, FromSums

Options: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Option:
    """A keyword of `fit`. Its default is that of the estimator's own signature."""

    name: str
    help: str
    # Takes the option's name and value, and returns the value or raises an error.
    check: Callable[[str, Any], Any] = lambda name, value: value
    # Reduces the value to what stored results need of it, such as some columns of a frame.
    to_store: Callable[[Any, Sample], Any] = lambda value, sample: value


@dataclass(frozen=True)
class Method:
    name: str
    title: str
    estimator: Callable[..., Estimate]
    options: tuple[Option, ...] = ()
    aliases: tuple[str, ...] = ()
    # Names that are too ambiguous to accept, for which an error suggests this method.
    mistaken_as: tuple[str, ...] = ()
    # The name that results report, if this is a special case of another method.
    reported_as: str = ""
    # Whether a call that names no method means this one. The family's first that says so is used.
    is_implied: Callable[[Mapping[str, Any], Sample], bool] = lambda options, sample: False
    # Turns the options into the estimator's keywords, and requests the per-row inputs they name.
    read: Callable[[Options, Sample, Requests], Options] = lambda options, *_: options
    # Its default cov_type, or None for the usual one. It may depend on the design, but never on y.
    covariance: Callable[[Options, Sample], str | None] = lambda options, sample: None
    # The only values of cov_type that it takes, if it has no influence function.
    cov_types: tuple[str, ...] = ()
    # What it needs the rows for, such as "higher moments", if a covariance table will not do.
    needs_rows: str = ""
    # What it needs all rows in memory for, if it cannot run on Dask.
    needs_memory: str = ""
    # Why it needs a clustered covariance, if it does.
    needs_clusters: str = ""
    # Whether the estimate moves smoothly when a row is left out, as the jackknife requires.
    is_smooth: bool = True
    # Whether it estimates a weight matrix, which HC3 must refit without the most outlying rows.
    is_reweighted: bool = False
    # Whether it uses the true values in validated().
    uses_truth: bool = False
    # Whether it uses the instruments in iv() although it has no `instruments` option.
    takes_iv: bool = False
    # Whether it tries to correct for measurement error at all.
    corrects: bool = True
    # Whether a model without mismeasured regressors gets OLS instead of this estimator.
    is_ols_if_exact: bool = False
    # Takes the estimate, and returns the keywords that differ in a bootstrap or jackknife draw.
    in_draws: Callable[[Estimate], Options] = lambda estimate: {}
    # A quicker way to the same draws, if there is one, given the estimator's own estimate.
    from_sums: Callable[[Problem, Any, Options], FromSums | FromCounts | None] = lambda *_: None
    # The attributes of the results that only this method has, with their docstrings.
    statistics: Mapping[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """The name that its results report."""
        return self.reported_as or self.name

    @property
    def uses_external_instruments(self) -> bool:
        """Whether it uses the instruments in iv()."""
        return self.takes_iv or "instruments" in self.option_names

    @property
    def option_names(self) -> list[str]:
        return [option.name for option in self.options]
