"""Regressors whose errors are described by a size, replicates or misclassification rates."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.rows.blocks import Block, Scorer, shared
from eivreg._data.sample.sample import Problem
from eivreg._errors.description import ErrorDescription
from eivreg._errors.expansion import NEEDS_ROWS, ErrorProneVariables, ExpandedColumn, Expansion
from eivreg._errors.feasibility import require_true_variance
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._errors.misclassification import ConfusionMatrix
from eivreg._nonlinear.distributions import Misclassified
from eivreg._nonlinear.readings import Cases, Predictor, Readings, RowErrors
from eivreg._types import Array


@dataclass(frozen=True)
class Described(Readings):
    # The errors of the numeric variables, in those variables' own working units.
    known: KnownErrors
    # Each row's values of those variables, demeaned within any strata.
    variables: Scorer
    # How the mismeasured columns are built, unless they are the variables themselves.
    expansion: Expansion | None = None
    uncertainty: Mapping[int, float] = field(default_factory=dict)
    # Whether a misclassified y is handled as such a regressor is, and not by its likelihood.
    copies_y: bool = False
    # A change in the bias of one occasion of the replicates: its variable, occasion and amount.
    shift: tuple[int, int, float] | None = None

    @property
    def has_sizes(self) -> bool:
        """Whether a numeric regressor has an error, or may have."""
        return bool(self.known.mean.any()) or any(self.uncertainty.values())

    @property
    def confusions(self) -> tuple[ConfusionMatrix, ...]:
        return self.expansion.confusions if self.expansion else ()

    @cached_property
    def covariance(self) -> Scorer:
        return shared(lambda block: self.known.of_rows(block)[:-1, :-1])

    def shifted(self, block: Block) -> Array | None:
        """What the change in that occasion's bias adds to the variables."""
        if self.shift is None or self.known.replicates is None:
            return None
        (j, occasion, amount), change = self.shift, np.zeros((len(self.known.mean) - 1, block.size))
        change[j] = -amount * self.known.replicates.occasion_shares(block, j)[occasion]
        return change

    def cases(self, block: Block, share: float = 1.0) -> Iterator[Cases]:
        recorded, n_controls = self.recorded(block), self.predictor.n_controls
        if not share:
            yield recorded
            return
        for cases, loadings in self._by_class(recorded, share):
            if not self.has_sizes:
                yield cases
                continue
            errors = RowErrors(share * self.covariance(block), loadings, n_controls)
            change = self.shifted(block)
            design = cases.design if change is None else cases.design + errors.loaded(change)
            yield cases._replace(design=design, errors=errors)

    def _by_class(self, recorded: Cases, share: float) -> Iterator[tuple[Cases, Array]]:
        """A case for each combination of true classes, with the loadings of its errors.

        Weighted by the inverse misclassification matrix, their sum is unbiased for the true row.
        """
        expansion, block, n_controls = self.expansion, recorded.block, self.predictor.n_controls
        if expansion is None:
            yield recorded, np.eye(len(self.known.mean) - 1)[..., None]
            return
        *columns, response = expansion.columns
        labels, copied = [block.extra(key) for key in expansion.recorded], {}
        for k, confusion in enumerate(expansion.confusions):
            exact = (1 - share) * np.eye(len(confusion.rates))
            if k in response.of_class and not self.copies_y:
                specificity, sensitivity = (exact + share * confusion.rates).diagonal()[
                    np.argsort(response.of_class[k])
                ]
                recorded = recorded._replace(
                    distribution=Misclassified(self.distribution, sensitivity, specificity)
                )
            else:
                copied[k] = exact + share * confusion.inverse
        values, loadings = self._parts(block)
        for chosen in itertools.product(*(range(len(each)) for each in copied.values())):
            true, cases = dict(zip(copied, chosen, strict=True)), recorded
            factors = np.array([_of_classes(column, true) for column in columns])
            if true:
                design = recorded.design.copy()
                for j, column in enumerate(columns):
                    if column.of_class:
                        design[n_controls + j] += values[j] * (
                            factors[j] - _of_classes(column, labels)
                        )
                shares = np.prod([copied[k][labels[k], c] for k, c in true.items()], axis=0)
                cases = cases._replace(design=design, share=shares)
            if response.of_class and self.copies_y:
                cases = cases._replace(y=np.full(block.size, _of_classes(response, true)))
            yield cases, loadings * factors[:, None, None]

    def _parts(self, block: Block) -> tuple[list[Any], Array]:
        """Each column without its factor for the class, and its derivative in each variable."""
        assert self.expansion is not None
        columns, units = self.expansion.columns[:-1], self.predictor.regression.units
        count = len(self.known.units)
        powers = [(0,) * count, *map(tuple, np.eye(count, dtype=int)[:-1].tolist())]

        def read(value: float | str) -> Any:
            return block.extra(value) if isinstance(value, str) else value

        terms = [
            [read(each.multiplier) * read(each.polynomial.get(p, 0.0)) / unit for p in powers]
            for each, unit in zip(columns, units, strict=False)
        ]
        is_per_row = any(np.ndim(term) for each in terms for term in each[1:])
        loadings = np.empty((len(columns), count - 1, block.size if is_per_row else 1))
        for j, v in np.ndindex(loadings.shape[:2]):
            loadings[j, v] = terms[j][v + 1] * self.known.units[v]
        return [each[0] for each in terms], loadings

    def nuisances(self) -> Sequence[tuple[Callable[[float], Self], Scorer | None]]:
        known, found = self.known, []
        for j in known.shares:
            found.append((partial(self._with_variance, j), partial(self._on_variance, j)))
        if replicates := known.replicates:
            for pair in replicates.pooled:
                if size := math.sqrt(math.prod(replicates.pooled[j, j].covariance for j in pair)):
                    found.append(
                        (
                            partial(self._with_pooled, pair, size),
                            partial(self._on_pooled, pair, size),
                        )
                    )
            for j, (inverse, _) in replicates.offsets.items():
                found += [
                    (partial(self._with_offset, j, k), partial(self._on_offset, j, k))
                    for k in range(len(inverse))
                ]
        external = [partial(self._with_stated, j) for j, sd in self.uncertainty.items() if sd]
        for k, confusion in enumerate(self.confusions):
            external += [partial(self._with_rates, k, each) for each in _directions(confusion)]
        return [*found, *((moved, None) for moved in external)]

    def _with_variance(self, j: int, step: float) -> Self:
        mean = self.known.mean.copy()
        mean[j, j] *= 1 + step
        return replace(self, known=replace(self.known, mean=mean))

    def _on_variance(self, j: int, block: Block) -> Array:
        known = self.known
        assert known.deviations is not None
        return known.shares[j] * np.square(known.deviations(block)[j]) / known.mean[j, j] - 1

    def _with_pooled(self, pair: tuple[int, int], size: float, step: float) -> Self:
        assert self.known.replicates is not None
        moved = self.known.replicates.moved(pair, size * step)
        return replace(self, known=replace(self.known, replicates=moved))

    def _on_pooled(self, pair: tuple[int, int], size: float, block: Block) -> Array:
        assert self.known.replicates is not None
        return self.known.replicates.on_pooled(block, pair) / size

    def _with_offset(self, j: int, occasion: int, step: float) -> Self:
        return replace(self, shift=(j, occasion, step))

    def _on_offset(self, j: int, occasion: int, block: Block) -> Array:
        assert self.known.replicates is not None
        return self.known.replicates.on_offsets(block, j)[occasion]

    def _with_stated(self, j: int, step: float) -> Self:
        return replace(self, known=self.known.moved(j, step * self.uncertainty[j]))

    def _with_rates(self, k: int, direction: Array, step: float) -> Self:
        assert self.expansion is not None
        confusions = list(self.confusions)
        confusions[k] = replace(confusions[k], rates=confusions[k].rates + step * direction)
        return replace(self, expansion=replace(self.expansion, confusions=tuple(confusions)))


def _of_classes(column: ExpandedColumn, classes: Any) -> Any:
    return math.prod((values[classes[k]] for k, values in column.of_class.items()), start=1.0)


def _directions(confusion: ConfusionMatrix) -> Iterator[Array]:
    """Uncorrelated changes in rates that were estimated from counts, each of one standard error."""
    for row, covariance in enumerate(confusion.covariances()):
        variances, axes = np.linalg.eigh(covariance)
        # A row adds up to 1, so its first direction has no variance.
        for axis in (axes * np.sqrt(np.maximum(variances, 0))).T[1:]:
            yield np.outer(np.eye(len(axis))[row], axis)


def describe(
    problem: Problem,
    predictor: Predictor,
    errors: ErrorDescription | Expansion,
    uncertainty: Mapping[int, float],
) -> tuple[Described, ErrorProneVariables]:
    """The regressors with their errors. Errors that leave a negative true variance are refused."""
    if isinstance(errors, Expansion):
        readings, variables = _expanded(problem, predictor, errors, uncertainty)
        mean = mean_errors(readings)[predictor.n_controls :, predictor.n_controls :]
    else:
        variables = ErrorProneVariables(
            predictor.regression, apply_errors(errors, predictor.regression)
        )
        own, mean = predictor.design, variables.errors.mean[:-1, :-1]
        readings = Described(
            predictor,
            variables.errors,
            lambda block: own(block)[predictor.n_controls :],
            uncertainty=uncertainty,
        )
    regression = predictor.regression
    require_true_variance(regression, mean * share_left(predictor), variables)
    return readings, variables


def share_left(predictor: Predictor) -> float:
    """The share of an error's variance that is left after demeaning by fixed effects or strata."""
    regression = predictor.regression
    return partialling.share_within(regression) if regression.is_demeaned else 1.0


def mean_errors(readings: Described) -> Array:
    def total(block: Block) -> Array:
        parts = [each.errors.total(each.weights) for each in readings.cases(block) if each.errors]
        return sum(parts, np.zeros((len(readings.predictor.basis),) * 2))

    rows = readings.predictor.rows
    return rows.sum(total) / rows.nobs


def _expanded(
    problem: Problem, predictor: Predictor, expansion: Expansion, uncertainty: Mapping[int, float]
) -> tuple[Described, ErrorProneVariables]:
    """`describe` for terms that are built from the variables, whose values become extras."""
    variables, regression = expansion.of_variables(problem), predictor.regression
    deviations = variables.regression.rows.collect(variables.regression.deviations())
    rows, within = regression.rows.in_memory(NEEDS_ROWS), deviations[:-1].copy()
    if rows.effects is not None and len(within):
        rows.effects.demean(within, rows.weights)
    extras = {"the variables": deviations.T, "the variables within": within.T}
    predictor = replace(
        predictor,
        rows=predictor.rows.with_extras(extras),
        regression=replace(regression, rows=rows.with_extras(extras)),
    )
    known = replace(variables.errors, deviations=lambda block: block.extra("the variables").T)
    readings = Described(
        predictor,
        known,
        lambda block: block.extra("the variables within").T,
        expansion,
        uncertainty,
    )
    return readings, variables
