"""The one record by which a family of models tells the engine what it has."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from eivreg._data.formula.outcome import Outcome
from eivreg._data.sample.sample import Sample
from eivreg._engine.checks.check import Check, MethodCheck
from eivreg._engine.method import Method
from eivreg._statistic import Statistic

if TYPE_CHECKING:
    from eivreg._engine.estimate import Details
    from eivreg._engine.solution import Plan


@dataclass(frozen=True)
class Family:
    """A family needs only the first four fields."""

    # The name of the public model class, for messages.
    model: str
    # How it reads the dependent variable.
    outcome: type[Outcome]
    methods: tuple[Method, ...]
    # The method of a call that names none, and whose options imply none.
    default: str
    # In the order of the rows of `checks`. A `MethodCheck` only holds its place here: it is made
    # if the estimator attaches it. An attached check that is not listed comes last.
    checks: tuple[Check | MethodCheck[Any], ...] = ()
    # The tests that the summary shows, under the names that they are stored with. One that does
    # not apply to a fit raises NotAvailableError.
    tests: Mapping[str, "Plan[Statistic]"] = field(default_factory=dict)
    # Further rows of the summary that several methods share. They too may raise that error.
    details: tuple["Plan[Details]", ...] = ()
    # The error for a call that implies no method, if even the default needs described errors.
    needs_errors: str = ""
    # For the names of methods that it lacks and that users may try, the error that explains why.
    lacks: Mapping[str, str] = field(default_factory=dict)
    # Arguments of the constructor that users may give to `fit` by mistake.
    model_arguments: tuple[str, ...] = ()
    # Whether intervals use the normal by default, as those of a likelihood do, and not Student's t.
    is_asymptotic: bool = False
    # The keys of the extras on which the covariance is clustered when the call gives no groups.
    default_clusters: Callable[[Sample], tuple[str, ...]] = lambda sample: ()

    @cached_property
    def by_name(self) -> dict[str, Method]:
        """The methods under their names and their aliases."""
        return {name: each for each in self.methods for name in (each.name, *each.aliases)}

    @property
    def naive(self) -> Method:
        """The method that ignores the measurement errors."""
        return next(each for each in self.methods if not each.corrects)
