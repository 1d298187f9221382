"""The bootstrap and the jackknife. Each draw is a whole new fit, instruments and all."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from eivreg import _limits
from eivreg._data.algebra.moments import triangular
from eivreg._data.algebra.regression import Regression
from eivreg._data.effects.demeaning import before_demeaning, demean
from eivreg._data.rows.blocks import VALIDATED, Scorer
from eivreg._data.rows.group_sums import Groups, NumberedSums
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate
from eivreg._engine.inference.covariance import Covariance, CovarianceChoice
from eivreg._engine.inference.leave_out import Units
from eivreg._engine.inference.own_dummies import Estimator, absorb_own_columns
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._parallel import in_parallel
from eivreg._progress import progress_bar
from eivreg._types import Array, Indices

T = TypeVar("T")

MAX_FAILED_SHARE = 0.2
# The number of draws in one job. It does not depend on the workers, so neither does any rounding.
_BATCH = 25
_MAX_STORED_SUMS = 20_000_000


@dataclass(frozen=True)
class FromSums:
    """A quick way to refit, from sums that are taken once for each row or cluster."""

    terms: Scorer
    size: int
    # Takes the sums, the count of each unit in each draw, and each draw's number of rows. Returns
    # the user's coefficients, or NaN for a draw that needs a fit of its own.
    params: Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class FromCounts:
    """A quick way to refit, from the count of each row in each draw. NaN is as in `FromSums`."""

    params: Callable[[Array], Array]


@dataclass(frozen=True)
class Resampler:
    """Refits the model on resampled rows or clusters."""

    problem: Problem
    estimator: Estimator
    key: str | None
    units: Units
    # The method's quick way to refit, from the count of each unit in each draw.
    shortcut: Callable[[Array], Array] | None = None

    @classmethod
    def of(
        cls, problem: Problem, estimate: Estimate, estimator: Estimator, key: str | None
    ) -> "Resampler":
        units = Units.of(problem.rows.in_memory("Resampling"), key)
        absorbed = None
        if key and estimate.linear and isinstance(estimate.coordinates, Regression):
            absorbed = absorb_own_columns(problem, estimate, estimator, units)
        return cls(*(absorbed or (problem, estimator)), key, units)

    def using(self, from_sums: FromSums | FromCounts | None) -> "Resampler":
        rows = self.problem.rows.in_memory("Resampling")
        if from_sums is None or rows.effects:
            return self
        codes = np.empty(rows.nobs, np.int64)
        codes[self.units.order] = np.repeat(np.arange(len(self.units)), self.units.sizes)
        if isinstance(from_sums, FromCounts):
            return replace(self, shortcut=lambda counts: from_sums.params(counts.take(codes, 1)))
        if (from_sums.size + 2 * _BATCH) * len(self.units) > _MAX_STORED_SUMS:
            return self
        sums = NumberedSums(Groups(codes))
        for block in rows.blocks():
            sums.add(block.span, block.weighted(from_sums.terms(block)))
        totals, sizes = sums.result(), self.units.sizes
        return replace(
            self, shortcut=lambda counts: from_sums.params(totals, counts, counts @ sizes)
        )

    def fits(
        self, draws: Iterable[T], units: Callable[[T], Indices], refit: Callable[[T], Array]
    ) -> list[Array | str]:
        """For each draw, the coefficients, or the reason why its fit failed."""
        quick: Iterable[Array] = itertools.repeat(np.array(np.nan))
        if self.shortcut:
            draws = list(draws)
            counts = np.array(
                [np.bincount(units(d), minlength=len(self.units)) for d in draws], float
            )
            with np.errstate(all="ignore"):
                quick = self.shortcut(counts)
        outcomes: list[Array | str] = []
        with self.problem.rows.guard.verified_once():
            for draw, params in zip(draws, quick, strict=False):
                try:
                    outcomes.append(params if np.isfinite(params).all() else refit(draw))
                except EIVError as error:
                    outcomes.append(str(error))
        return outcomes

    def on(self, chosen: Indices, clusters: Indices | None = None) -> Array:
        return self.estimator(resample(self.problem, chosen, self.key, clusters))

    @cached_property
    def _strata(self) -> list[Indices]:
        flags = self.problem.rows.in_memory("Resampling").extras.get(VALIDATED)
        if flags is None:
            return [np.arange(len(self.units))]
        has_truth = self.units.sums(flags.astype(float)) > 0
        return [np.flatnonzero(has_truth), np.flatnonzero(~has_truth)]

    def draw_units(self, random: np.random.Generator) -> Indices:
        """Draw units, stratified so that the validation sample keeps its number of rows or
        clusters.
        """
        return np.concatenate(
            [each[random.integers(len(each) or 1, size=len(each))] for each in self._strata]
        )

    def drawn(self, drawn: Indices) -> Array:
        if self.key is None:
            return self.on(drawn)
        # A cluster that is drawn twice counts as two clusters.
        units, lengths = self.units, self.units.sizes[drawn]
        clusters = np.repeat(np.arange(len(drawn)), lengths)
        within = np.arange(len(clusters)) - (lengths.cumsum() - lengths)[clusters]
        return self.on(units.order[units.starts[drawn][clusters] + within], clusters)


def _covariance(draws: Array, factor: float, resampler: Resampler) -> Covariance:
    centred = draws - draws.mean(axis=0)
    # A triangular root keeps the precision that regressors far from zero would cost the covariance.
    basis = triangular(centred).T
    clusters = (len(resampler.units),) if resampler.key else ()
    return Covariance(factor * np.eye(basis.shape[1]), basis, clusters, draws=draws)


def _run(
    work: Callable[[T], list[Array | str]], jobs: Iterable[T], total: int, choice: CovarianceChoice
) -> Iterator[Array | str]:
    with progress_bar(total, choice.kind, choice.progress) as bar:
        for outcomes in in_parallel(work, jobs, choice.workers):
            yield from outcomes
            bar.update(len(outcomes))


def bootstrap(resampler: Resampler, choice: CovarianceChoice) -> Covariance:
    def jobs() -> Iterator[tuple[np.random.Generator, int]]:
        """One stream of random numbers. Another process gets a copy, and this one skips ahead."""
        random = np.random.default_rng(choice.seed)
        for start in range(0, choice.reps, _BATCH):
            count = min(_BATCH, choice.reps - start)
            yield (random if choice.workers == 1 else copy.deepcopy(random)), count
            if choice.workers > 1:
                for _ in range(count):
                    resampler.draw_units(random)

    def work(job: tuple[np.random.Generator, int]) -> list[Array | str]:
        drawn = (resampler.draw_units(job[0]) for _ in range(job[1]))
        return resampler.fits(drawn, np.asarray, resampler.drawn)

    draws, failures = [], []
    for outcome in _run(work, jobs(), choice.reps, choice):
        if isinstance(outcome, str):
            failures.append(outcome)
        else:
            draws.append(outcome)
        if len(failures) > MAX_FAILED_SHARE * choice.reps:
            raise EIVError(
                f"More than {MAX_FAILED_SHARE:.0%} of the bootstrap draws failed, so the rest "
                "would mislead. Use cov_type='robust' or 'cluster'. In the first failed draw: "
                f"{failures[0]}"
            )
    covariance = _covariance(np.array(draws), 1 / (len(draws) - 1), resampler)
    if not failures:
        return covariance
    warning = (
        f"{len(failures)} of {choice.reps} bootstrap draws failed and were left out, so the "
        f"intervals may be too short. In the first: {failures[0]}"
    )
    return replace(covariance, warnings=(warning,))


def jackknife(resampler: Resampler, choice: CovarianceChoice) -> Covariance:
    count = len(resampler.units)
    if count > _limits.JACKKNIFE_FITS:
        raise SpecificationError(
            f"The jackknife would need {count:,} fits; the limit is {_limits.JACKKNIFE_FITS:,}. "
            "At this size cov_type='robust' or 'cluster' gives nearly the same answer."
        )

    def work(start: int) -> list[Array | str]:
        return resampler.fits(
            range(start, min(start + _BATCH, count)),
            partial(np.delete, np.arange(count)),
            lambda unit: resampler.on(resampler.units.others(unit)),
        )

    draws = []
    for outcome in _run(work, range(0, count, _BATCH), count, choice):
        if isinstance(outcome, str):
            raise EIVError(
                f"The jackknife needs every fit, and one with a "
                f"{'cluster' if choice.groups else 'row'} left out failed. Use "
                f"cov_type='robust' or 'cluster'. In that fit: {outcome}"
            )
        draws.append(outcome)
    return _covariance(np.array(draws), (count - 1) / count, resampler)


def resample(
    problem: Problem, chosen: Indices, key: str | None = None, clusters: Indices | None = None
) -> Problem:
    """The problem on some of its rows. With `clusters`, those replace the labels under `key`."""
    rows, layout, effects = problem.rows.in_memory("Resampling"), problem.layout, None
    if rows.effects is not None:
        staying, effects = rows.effects.take(chosen, clusters, rows.extras[key] if key else None)
        chosen, clusters = chosen[staying], None if clusters is None else clusters[staying]
        layout = layout.with_effects(effects.counted, effects.rank)
    drawn = before_demeaning(rows).take(chosen)
    if key is not None and clusters is not None:
        labels = problem.outcome.resampled_extras(rows.extras, key, chosen, clusters)
        drawn = drawn.with_extras({**labels, key: clusters.astype(np.uint64)})
    return replace(problem, rows=demean(drawn, effects) if effects else drawn, layout=layout)
