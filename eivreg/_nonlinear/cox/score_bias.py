"""The bias that coarse times, or small sampled risk sets, give the slopes of Cox's model.

Both act along the fitted linear predictor eta. So take eta as the only regressor, with a
coefficient of 1. The relative bias of the slopes is the mean of its score, over its information.
"""

from typing import NamedTuple

import numpy as np

from eivreg._engine.estimate import Estimate
from eivreg._nonlinear.cox.risk_sets import RiskSets
from eivreg._nonlinear.fitting import truth_of
from eivreg._types import Array

# The rows at risk are grouped by these normal scores of eta, which keeps the work linear in n.
_CUTS = np.linspace(-3, 3, 15)
_NEWTON_STEPS = 25
# Efron's fractions k/d, as the midpoints of a quadrature.
_FRACTIONS = (np.arange(8) + 0.5) / 8
_MAX_ETA = 50.0


class FittedRisks(NamedTuple):
    """The risk sets, with each row's weight and linear predictor in their order."""

    sets: RiskSets
    weights: Array
    eta: Array

    @classmethod
    def of(cls, estimate: Estimate) -> "FittedRisks":
        truth = truth_of(estimate)
        sets, whole = RiskSets.of(truth.rows), truth.rows.whole()
        every = truth.readings().cases(whole)
        eta = np.sum([each.counted(each.eta(estimate.coefficients)) for each in every], axis=0)
        eta = np.clip(eta - np.median(eta), -_MAX_ETA, _MAX_ETA)
        return cls(sets, whole.weighted(np.ones(whole.size))[sets.order], eta[sets.order])


def from_ties(risks: FittedRisks, is_efron: bool) -> float:
    """The relative bias of the rule for ties, if the times were rounded. It is negative.

    Over an interval with the cumulative hazard H, a row fails with the probability
    1 - exp(-H exp(eta)) (Prentice and Gloeckler 1978). H is set to give the events that were seen,
    and the rule's score is averaged under those probabilities. Since the fitted eta is attenuated
    itself, a large bias is understated.
    """
    from scipy import special

    sets, weights, eta = risks
    counts, places = sets.places()
    times = places == 0
    groups = np.searchsorted(np.quantile(eta, special.ndtr(_CUTS)), eta)
    members = (weights * (groups == group) for group in range(len(_CUTS) + 1))
    sums = np.array(
        [[sets.at_risk(each)[times], sets.at_risk(each * eta)[times]] for each in members]
    )
    at_risk = np.where(sums[:, 0] > 1e-9, sums[:, 0], 0)
    means = np.divide(sums[:, 1], at_risk, out=np.zeros_like(at_risk), where=at_risk > 0)
    events, risk = sets.tied(weights[sets.events])[times], np.exp(means)
    information = events @ _moments(at_risk * risk, means)[1]

    is_tied = counts[times] > 1
    at_risk, means, risk, events = (each[..., is_tied] for each in (at_risk, means, risk, events))
    hazard = events / (at_risk * risk).sum(axis=0)
    for _ in range(_NEWTON_STEPS):
        left = at_risk * np.exp(-hazard * risk)
        hazard += (events - (at_risk - left).sum(axis=0)) / np.maximum((left * risk).sum(0), 1e-9)
    failing, fractions = at_risk - left, _FRACTIONS if is_efron else np.zeros(1)
    compared = np.mean([_moments((at_risk - f * failing) * risk, means)[0] for f in fractions], 0)
    scores = (failing * means).sum(axis=0) - failing.sum(axis=0) * compared
    # An event is tied only with the others at its time.
    return float(scores @ (1 - 1 / counts[times][is_tied]) / max(information, 1e-12))


def _moments(masses: Array, values: Array) -> tuple[Array, Array]:
    """The mean and the variance of each column of `values`."""
    shares = masses / masses.sum(axis=0)
    means = (shares * values).sum(axis=0)
    return means, (shares * np.square(values - means)).sum(axis=0)


def from_sampling(risks: FittedRisks) -> float:
    """The relative bias from weights that follow the status, as in a case-cohort study.

    A risk set's mean of eta is then a ratio of two estimated sums. To second order, and for a
    normal eta of variance v, the relative bias is exp(v) times the mean over the events of
    sum(w^2) / sum(w)^2 - u / sum(w), with u the event's own weight. That is about exp(v) over
    Kish's effective size of a risk set, and it vanishes if all weights are alike. Where a set holds
    only a few rows, it overstates the bias.
    """
    sets, weights, eta = risks
    totals, own = sets.at_risk(weights), weights[sets.events]
    inverse_size = own @ (sets.at_risk(weights**2) / totals**2 - own / totals) / own.sum()
    variances = (
        sets.at_risk(weights * eta**2) / totals - (sets.at_risk(weights * eta) / totals) ** 2
    )
    return float(np.exp(own @ variances / own.sum()) * inverse_size)
