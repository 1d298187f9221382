"""A regression with its instruments: the first stage that every IV estimator shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eivreg._arguments import quoted
from eivreg._data.algebra.moments import Features, lengths, triangular
from eivreg._data.algebra.partialling import share_in_rows
from eivreg._data.algebra.regression import Regression, direction, regress, require_rows
from eivreg._data.rows.blocks import Block, Scorer, shared
from eivreg._data.rows.dependence import Dependence, Meat
from eivreg._data.rows.layout import ONES, Layout
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._linear.instruments import higher_moments
from eivreg._linear.instruments.higher_moments import POWERS, HigherMoments
from eivreg._linear.instruments.lewbel import Lewbel
from eivreg._types import Array

_REDUNDANT = 1e-9
# A variable whose relative residual is below this is spanned by the instruments.
SPANNED = 1e-7


class TwoStage(NamedTuple):
    """Two-stage least squares, which checks compare other instruments with."""

    # The matrix that takes the mean moment conditions to the slopes.
    solver: Array
    coefficients: Array
    # The influence function of the slopes.
    influence: Scorer


@dataclass(frozen=True)
class InstrumentSystem:
    """The excluded instruments Z, made orthonormal and orthogonal to W."""

    regression: Regression
    vectors: Array
    # The mean products of Z with [X, y]: the first-stage coefficients.
    means: Array
    # The triangular factor of the first-stage residuals of [X, y].
    unexplained: Array
    # Z as combinations of the instruments as they were written: external, Lewbel's, higher moments.
    recipes: Array
    higher: HigherMoments | None
    notes: tuple[str, ...]
    lewbel: Lewbel | None = None

    @property
    def uses_higher_moments(self) -> bool:
        return self.higher is not None

    @property
    def uses_response(self) -> bool:
        return self.higher is not None and all(POWERS[name][1] for name in self.higher.chosen)

    @property
    def rank(self) -> int:
        """The number of all instruments, error-free regressors included."""
        return self.regression.n_controls + self.regression.layout.partialled + len(self.means)

    @cached_property
    def all_vectors(self) -> Array:
        return np.hstack([self.regression.controls, self.vectors])

    @cached_property
    def all_means(self) -> Array:
        """The mean products of [W, Z] with [W, X, y]."""
        n_controls = self.regression.n_controls
        means = np.zeros((n_controls + len(self.means), n_controls + self.means.shape[1]))
        means[:n_controls, :n_controls], means[n_controls:, n_controls:] = (
            np.eye(n_controls),
            self.means,
        )
        return means

    @cached_property
    def two_stage(self) -> "TwoStage":
        first = self.means[:, :-1]
        solver = np.linalg.solve(first.T @ first, first.T)
        coefficients = self.regression.with_slopes(solver @ self.means[:, -1])
        influence = shared(self.scorer(direction(coefficients)[:, None], solver.T, False))
        return TwoStage(solver, coefficients, influence)

    def all_scorer(
        self, directions: Array, mix: Array, adjusted: bool, centred: bool = False
    ) -> Scorer:
        """Scores of the instruments `[W, Z] @ mix` times the variables `[W, X, y] @ directions`."""
        regression = self.regression
        residuals, shift, more = regression.variables @ directions, None, []
        written = self.recipes @ mix[regression.n_controls :]
        end = len(written) - (len(self.higher.names) if self.higher else 0)
        if adjusted and self.higher:
            shift = np.hstack(
                [self.higher.adjustment(each) @ written[end:] for each in residuals.T]
            )
            if self.higher.measure != ONES and not regression.layout.rough_leverage:
                more, shift = [self.higher.by_measure(shift)], None
            if self.higher.adjusts_partialling:
                more.append(self.higher.partialling_scorer(directions, written[end:]))
        if adjusted and self.lewbel:
            own = written[end - len(self.lewbel.names) : end]
            more.append(self.lewbel.adjustment(regression, residuals, own))
        if centred:
            means = (mix.T @ self.all_means @ directions).T.ravel()
            shift = np.zeros((len(residuals), len(means))) if shift is None else shift
            shift[ONES] -= means
        scorer = regression.features.products_of(self.all_vectors @ mix, residuals, shift)
        return (
            (lambda block: sum((each(block) for each in more), scorer(block))) if more else scorer
        )

    def all_meat(
        self,
        dependence: Dependence,
        directions: Array,
        mix: Array,
        adjusted: bool,
        centred: bool = False,
    ) -> Tally[Meat]:
        regression = self.regression
        if dependence.homoskedastic and not (adjusted and (self.higher or self.lewbel)):
            residuals = regression.variables @ directions
            if centred:
                residuals = residuals - self.all_vectors @ (self.all_means @ directions)
            matrix = np.kron(regression.inner(residuals, residuals), mix.T @ mix)
            return Tally.without_pass(lambda: Meat(matrix))
        return dependence.tally(
            regression.rows, self.all_scorer(directions, mix, adjusted, centred)
        )

    def _excluded(self, mix: Array) -> Array:
        return np.vstack([np.zeros((self.regression.n_controls, mix.shape[1])), mix])

    def scorer(self, directions: Array, mix: Array, centred: bool) -> Scorer:
        return self.all_scorer(directions, self._excluded(mix), True, centred)

    def meat(
        self, dependence: Dependence, directions: Array, mix: Array, centred: bool = False
    ) -> Tally[Meat]:
        return self.all_meat(dependence, directions, self._excluded(mix), True, centred)


@dataclass(frozen=True)
class InstrumentChoice:
    """The higher moments to use, and whether to build them from partialled variables."""

    higher: tuple[str, ...] = ()
    partialled: bool = False

    def __bool__(self) -> bool:
        return bool(self.higher)


def instrument(problem: Problem, choice: InstrumentChoice) -> InstrumentSystem:
    """The first stage on the external instruments and the chosen higher moments."""
    layout, chosen = problem.layout, choice.higher
    count = len(layout.mismeasured)
    excluded = len(layout.instruments) + count * len(layout.lewbel)
    excluded += sum(count if POWERS[name][0] else 1 for name in chosen)
    if excluded < count:
        raise SpecificationError(_too_few(layout, excluded, []))
    require_rows_for(problem, excluded)
    lewbel = Lewbel.of(problem.rows, layout, problem.has_many_controls) if layout.lewbel else None
    rows, extras = (lewbel.rows, lewbel.names) if lewbel else (problem.rows, ())
    higher, generated, names = None, [], [*layout.named(layout.instruments), *extras]
    if chosen:
        higher_moments.refuse_categorical(layout)
        higher = _higher_moments(replace(problem, rows=rows), choice, extras)
        higher, vectors = _demeaned(higher) if layout.is_demeaned else (higher, higher.vectors)
        regression, generated, names = higher.regression, [vectors], names + higher.names
    else:
        regression = regress(rows, layout, Features(len(layout.names), extras))
    of_lewbel = np.eye(regression.features.size, len(extras), -len(layout.names))
    vectors = np.hstack([_external(regression), of_lewbel, *generated])
    system = first_stage(regression, vectors, names, higher, with_constant=bool(chosen))
    if chosen:
        _refuse_spanned(system)
    return replace(system, lewbel=lewbel)


def _higher_moments(
    problem: Problem, choice: InstrumentChoice, extras: tuple[str, ...]
) -> HigherMoments:
    rows, layout, chosen = problem.rows, problem.layout, choice.higher
    width, count = len(layout.names), len(layout.mismeasured)
    two_valued = higher_moments.refuse_two_valued(rows, layout)
    if not choice.partialled and not layout.is_demeaned:
        features, powers = higher_moments.monomials(width + len(extras), layout.mismeasured, chosen)
        features = replace(features, variables=width, extras=extras)
        return HigherMoments(regress(rows, layout, features, two_valued), powers, chosen)
    plain = regress(rows, layout, also=two_valued)
    mapping = plain.variables[:, plain.n_controls :].T.copy()
    deviations = None if choice.partialled else plain.deviations()

    def source(block: Block, values: Array) -> Array:
        return deviations(block) if deviations else mapping @ values

    # Partialling shrinks each row's error by its own factor, which higher moments would mistake
    # for information about the true values.
    shrink = None
    if choice.partialled and problem.has_many_controls:
        carrier, shrink = share_in_rows(plain)
        rows = carrier.rows
    features, powers = higher_moments.derived_monomials(
        width + len(extras), count, chosen, source, shrink
    )
    return HigherMoments(
        regress(rows, layout, replace(features, variables=width, extras=extras)),
        powers,
        chosen,
        choice.partialled,
        measure=features.size - 1 if shrink else ONES,
        adjusts_partialling=choice.partialled and not problem.has_many_controls,
    )


def _demeaned(higher: HigherMoments) -> tuple[HigherMoments, Array]:
    """The instruments, demeaned within the fixed effects and held as extras of the rows."""
    regression, keys = higher.regression, tuple(f"demeaned {name}" for name in higher.names)
    rows = regression.rows.with_columns(regression.scorer(higher.vectors), keys)
    old = regression.features
    features = replace(old, extras=old.extras + keys, auxiliary=old.built)
    moved = replace(
        higher,
        regression=regress(rows, regression.layout, features),
        rows={power: at + len(keys) if any(power) else at for power, at in higher.rows.items()},
        measure=higher.measure and higher.measure + len(keys),
    )
    return moved, np.eye(features.size, len(keys), -old.variables - len(old.extras))


def require_rows_for(problem: Problem, excluded: int) -> None:
    total = problem.layout.n_params - len(problem.layout.mismeasured) + excluded
    require_rows(
        problem.rows,
        total + len(problem.layout.mismeasured) + 1,
        f"{total} instruments (error-free regressors included)",
        "Use more data, fewer regressors or a smaller set of instruments.",
    )


def _external(regression: Regression) -> Array:
    chosen, origin = list(regression.layout.instruments), regression.rows.origin
    vectors = np.eye(regression.features.size)[:, chosen]
    if chosen and not regression.has_constant:
        vectors *= origin.scale[chosen]
        vectors[ONES] = origin.center[chosen]
    return vectors


def first_stage(
    regression: Regression,
    vectors: Array,
    names: list[str],
    higher: HigherMoments | None = None,
    with_constant: bool = False,
) -> InstrumentSystem:
    """Project [X, y] on the instruments, leaving out any that repeat the others."""
    if with_constant and not regression.has_constant:
        # These instruments have no natural zero, so they mean nothing without a constant.
        vectors = np.hstack([np.eye(len(vectors), 1), vectors])
        names = ["the constant", *names]
    n_controls, root = regression.n_controls, regression.root
    kept = list(range(len(names)))
    dropped: list[str] = []
    while True:
        if len(kept) < regression.n_mismeasured:
            raise EIVError(_too_few(regression.layout, len(kept), dropped))
        stacked = np.hstack(
            [regression.controls, vectors[:, kept], regression.variables[:, n_controls:]]
        )
        upper, end = triangular(root @ stacked), n_controls + len(kept)
        floor = _REDUNDANT * lengths(upper[:, n_controls:end])
        redundant = np.abs(upper.diagonal()[n_controls:end]) <= floor
        if not redundant.any():
            break
        dropped.append(names[kept.pop(int(redundant.argmax()))])
    change = np.linalg.solve(upper[:end, :end], np.eye(end, len(kept), -n_controls))
    recipes = np.zeros((len(names), len(kept)))
    recipes[kept] = change[n_controls:]
    notes = (f"Instruments left out because they repeat others: {', '.join(dropped)}.",)
    return InstrumentSystem(
        regression,
        stacked[:, :end] @ change,
        upper[n_controls:end, end:],
        upper[end:, end:],
        recipes,
        higher,
        notes if dropped else (),
    )


def _too_few(layout: Layout, count: int, dropped: list[str]) -> str:
    repeats = f", since {quoted(dropped)} only repeat(s) other variables" if dropped else ""
    return (
        f"Too few instruments: {count} for the {len(layout.mismeasured)} mismeasured "
        f"regressor(s) {quoted(layout.named(layout.mismeasured))}{repeats}. Add external "
        "instruments with iv(), choose a set such as instruments='reduced', or move exact "
        "regressors into exog()."
    )


def _refuse_spanned(system: InstrumentSystem) -> None:
    """Refuse instruments that span a variable exactly, since they then carry its error."""
    regression = system.regression
    layout, count = regression.layout, regression.n_mismeasured
    left = np.abs(system.unexplained.diagonal())
    spanned = left < SPANNED * np.abs(regression.factor.diagonal())
    if spanned[:count].any():
        name = layout.names[layout.mismeasured[spanned.argmax()]]
        raise EIVError(
            f"The instruments reproduce {name!r} exactly, so the estimate would silently equal "
            "OLS. It takes too few distinct values, or is a power of another regressor. Move it "
            "into exog(), or use external instruments alone."
        )
    if not regression.is_exact and lengths(system.unexplained)[-1] < SPANNED:
        raise EIVError(
            f"The instruments reproduce {layout.names[1]!r} exactly, as it takes too few distinct "
            "values. Leave out z3 and z7, for example with instruments='reduced'."
        )


def describe(system: InstrumentSystem) -> tuple[str, str]:
    """The instruments in words, and what they assume."""
    layout = system.regression.layout
    names, assumed = layout.named(layout.instruments), []
    if names:
        assumed.append(
            "external instruments that are related to the true regressors but not to any error"
        )
    if system.lewbel:
        names += system.lewbel.names
        assumed.append(
            "a true regressor whose variance changes with the variables in lewbel(), and an error "
            "whose variance does not"
        )
    if system.higher:
        label = higher_moments.label(system.higher.chosen)
        names.insert(0, f"{label}, partialled" if system.higher.is_partialled else label)
        assumed += [
            higher_moments.LINEARITY,
            "errors that are independent of the true regressors and of the equation's error",
            "true regressors that are not normal",
            *higher_moments.requirements(system.higher.chosen),
        ]
    return ", ".join(names), "; ".join(assumed)
