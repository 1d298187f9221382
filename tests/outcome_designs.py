"""Samples for the GLM and Cox's model. The true slope of the first regressor is in `Design.slope`.

The tests take a few draws of some, and benchmarks/outcomes.py takes many of all.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from eivreg import GLM, PHReg

SD = 0.65
# The rows of a group, or None for an eighth of all.
GROUPED = {"clusters": 10, "three periods": 3, "strata": None, "pairs": 2}
RATES = {"sensitivity": 0.85, "specificity": 0.9}


@dataclass(frozen=True)
class Design:
    family: str
    # How the errors are made known.
    way: str = "size"
    nobs: int = 2000
    is_skewed: bool = False
    # The share of rows with the event, or Poisson's mean count.
    level: float | None = None
    feature: str = ""
    sd: float = SD
    weights: str | None = None

    @property
    def slope(self):
        return {"logit": 1.0, "probit": 0.6, "poisson": 0.5, "cox": 0.7}[self.family]

    def draw(self, seed):
        random, n, feature = np.random.default_rng(seed), self.nobs, self.feature
        size = GROUPED.get(feature, 1) or n // 8
        group = np.arange(n) // size
        effect, z = random.normal(size=n)[group], random.normal(size=n)
        true = (random.chisquare(4, n) - 4) / 8**0.5 if self.is_skewed else random.normal(size=n)
        true = 0.95 * true + 0.3 * z
        if feature == "strata":
            effect = (group - 3.5) / np.arange(8).std()
        if size > 1:
            true = true + 0.6 * (random.normal(size=n)[group] if feature == "clusters" else effect)
        if self.way in ("label", "table", "validated label"):
            true = 1.0 * (true > 0.4)
        second = 0.4 * true + random.normal(size=n)
        eta = self.slope * true + 0.3 * z
        eta -= 0.5 * second * (self.way in ("two", "correlated"))
        eta += 0.3 * true * (z > 0) * (self.way == "product")
        if feature in ("three periods", "strata", "pairs"):
            eta = eta + 0.7 * effect
        offset = np.cos(3 * true) / 2 * (feature == "offset")
        data = pd.DataFrame(
            {"offset": offset, "true": true, "z": z, "group": group, "high": 1 * (z > 0)}
        )
        data = data.assign(**self._outcome(random, eta + offset, effect, group))
        sd = self.sd * (random.uniform(0.3, 1.55, n) if self.way == "per row" else np.ones(n))
        errors = random.normal(size=(3, n))
        if feature == "skewed errors":
            errors = random.gamma(2, 0.5**0.5, (3, n)) - 2**0.5
        data = data.assign(sd=sd, x=true + sd * errors[0], again=true + sd * errors[1])
        shared = 0.5 * (self.way == "correlated")
        data["second"] = second + 0.5 * (shared * errors[0] + (1 - shared**2) ** 0.5 * errors[2])
        data["half"] = 0.5
        data["weight"] = random.lognormal(0, 0.7, n)
        if self.way in ("label", "table", "validated label"):
            data["x"] = 1 * (random.random(n) < np.where(true, 0.85, 0.1))
        if self.way == "few replicates":
            data["again"] = data.again.where(random.random(n) < 0.1)
        events = data.status if self.family == "cox" else data.y > data.y.mean()
        chosen = 1 if self.family == "cox" else 0.4
        share = 0.3 if feature == "strata" else 0.15
        data["chance"] = np.where(events, chosen, 0.12) if feature == "stratified" else share
        data["checked"] = data.true.where(random.random(n) < data.chance)
        if "outcome" in self.way:
            data["checked"] = data.y.where(data.checked.notna())
            data["y"] = 1 * (random.random(n) < np.where(data.y, 0.85, 0.1))
        return data[data.y > data.entry] if feature == "entry" else data

    def _outcome(self, random, eta, effect, group):
        n = len(eta)
        if self.family == "cox":
            time = (random.exponential(size=n) / np.exp(eta)) ** 0.7
            ends = random.uniform(0, 2, n) * np.quantile(time, self.level or 0.65)
            time, status = np.minimum(time, ends), time < ends
            if self.feature == "ties":
                time = np.ceil(time / time.max() * 20)
            return {"y": time, "status": status, "entry": random.uniform(-0.1, 0.5, n)}
        is_clustered = self.feature == "clusters"
        if self.family == "poisson":
            mean = np.exp(eta) * (self.level or 1.5) / np.exp(eta).mean()
            if is_clustered or self.feature == "overdispersion":
                mean *= random.gamma(2, 0.5, n)[group]
            return {"y": random.poisson(mean)}
        noise = random.normal(size=n)
        noise = 0.6 * effect + 0.8 * noise if is_clustered else noise
        latent = eta + (special.logit(special.ndtr(noise)) if self.family == "logit" else noise)
        return {"y": 1 * (latent > np.quantile(latent, 1 - (self.level or 0.35)))}

    def model(self, data):
        terms = {
            "two": "y ~ x + second",
            "correlated": "y ~ x + second",
            "other data": "y ~ validated(x, checked)",
            "product": "y ~ x + x:high",
            "replicates": "y ~ replicates(x, again)",
            "few replicates": "y ~ replicates(x, again)",
            "validated": "y ~ validated(x, checked)",
            "validated label": "y ~ validated(x, checked)",
            "validated outcome": "validated(y, checked) ~ true",
            "outcome": "y ~ true",
        }.get(self.way, "y ~ x")
        formula = terms + (" | exog(z + high)" if self.way == "product" else " | exog(z)")
        if self.family != "cox":
            formula += " + absorb(group)" if self.feature == "three periods" else ""
            offset = "offset" if self.feature == "offset" else None
            return GLM.from_formula(formula, data, self.family, self.weights, offset)
        entry = "entry" if self.feature == "entry" else None
        strata = "group" if self.feature in ("strata", "pairs") else None
        return PHReg.from_formula(formula, data, "status", entry, strata, weights=self.weights)

    def options(self, seed):
        random = np.random.default_rng([seed, 1])
        counts = [random.multinomial(150, row) for row in ([0.9, 0.1], [0.15, 0.85])]
        variance = 0.95**2 + 0.3**2 + 0.6**2 * (self.feature in GROUPED)
        options = {
            "size": {"error_sd": self.sd},
            "per row": {"error_sd": "sd"},
            "product": {"error_sd": {"x": self.sd}},
            "two": {"error_sd": {"x": self.sd, "second": 0.5}},
            "correlated": {
                "error_sd": {"x": self.sd, "second": "half"},
                "error_corr": {("x", "second"): 0.5},
            },
            "other data": {"calibration_data": replace(self, way="validated").draw(seed + 1)}
            if self.way == "other data"
            else {},
            "reliability": {"reliability": variance / (variance + self.sd**2)},
            "variance": {"error_cov": self.sd**2},
            "uncertain": {"error_sd": random.normal(self.sd, 0.04), "uncertainty": 0.04},
            "label": {"misclassification": RATES},
            "table": {"misclassification": pd.DataFrame(counts)},
            "outcome": {"misclassification": {"y": RATES}, "error_sd": {"true": 0}},
            "outcome and size": {"misclassification": {"y": RATES}, "error_sd": {"x": self.sd}},
        }.get(self.way, {})
        if self.feature == "stratified":
            options["validation_prob"] = "chance"
        if self.feature == "clusters":
            options |= {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
        return options

    def fit(self, seed, **options):
        return self.model(self.draw(seed)).fit(**self.options(seed) | options)


def designs(family):
    """By name: those that every model has, and then its own."""
    found = {
        "normal x": Design(family),
        "skewed x": Design(family, is_skewed=True),
        "errors by row": Design(family, "per row"),
        "two mismeasured regressors": Design(family, "two"),
        "an interaction": Design(family, "product"),
        "replicates": Design(family, "replicates"),
        "replicates in a tenth of the rows": Design(family, "few replicates"),
        "a reliability": Design(family, "reliability"),
        "an uncertain error size": Design(family, "uncertain"),
        "clusters": Design(family, feature="clusters"),
        "uneven weights": Design(family, weights="weight"),
        "a misclassified label": Design(family, "label"),
        "its rates from 300 counted rows": Design(family, "table"),
        "random validation": Design(family, "validated"),
    }
    if family == "cox":
        return found | {
            "a case-cohort sample": Design(family, "validated", level=0.1, feature="stratified"),
            "90% censoring": Design(family, level=0.1),
            "heavy ties": Design(family, feature="ties"),
            "8 strata": Design(family, feature="strata"),
            "strata of two rows": Design(family, feature="pairs"),
            "delayed entry": Design(family, feature="entry"),
            "a label with delayed entry": Design(family, "label", feature="entry"),
            "a label in 8 strata": Design(family, "label", feature="strata"),
        }
    found["stratified validation"] = Design(family, "validated", feature="stratified")
    found["a 4% outcome"] = Design(family, level=0.04)
    if family == "poisson":
        return found | {
            "overdispersion": Design(family, feature="overdispersion"),
            "effects with three periods": Design(family, feature="three periods"),
        }
    return found | {
        "a misclassified y": Design(family, "outcome"),
        "a misclassified y and a noisy x": Design(family, "outcome and size"),
        "a validated y": Design(family, "validated outcome"),
    }
