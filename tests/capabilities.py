"""The table of what each method takes, from the cases of the crossing tests.

`python tests/capabilities.py` writes it into the manual, and a test holds the manual to it.
"""

import re
from pathlib import Path

import crossing
import crossing_curves
import crossing_outcomes
import dask

from eivreg import EIVError
from eivreg._curve.model import CURVE
from eivreg._linear.family import LINEAR

PAGE = Path(__file__).parents[1] / "docs/combinations.md"
HEADER = "| Method | Errors | Weights | Effects | Covariances beyond the usual | Frames |"
# The crossing's ways, under the words that the page explains.
WAYS = {
    "unknown": ["nothing"],
    "iv": ["iv", "lewbel"],
    "reliability": ["reliability"],
    "size": ["constant", "variance"],
    "by row": ["per row"],
    "correlated": ["correlated"],
    "CV": ["cv"],
    "uncertain": ["uncertain"],
    "replicates": ["replicates", "few replicates"],
    "powers": ["square"],
    "interactions": ["square", "product"],
    "labels": ["label", "table"],
    "label y": ["outcome"],
    "limits": ["limits"],
    "validated": ["validated"],
    "validated y": ["validated outcome"],
    "other data": ["other data"],
}
USUAL = ["robust", "HC1", "HC3", "cluster", "HAC", "bootstrap", "jackknife"]


def row(name, ways, has_weights, effects, covariances, has_dask):
    errors = [word for word, own in WAYS.items() if set(own) & set(ways)]
    more = [f"`{kind}`" for kind in covariances if kind not in USUAL]
    if lacking := [f"`{kind}`" for kind in USUAL if kind not in covariances]:
        more.append(f"no {', '.join(lacking)}")
    errors = ", ".join(errors) or "ignored"
    cells = errors, "yes" * has_weights, effects, "; ".join(more), "Dask too" * has_dask
    return name, tuple(cell or "-" for cell in cells)


def _is_fitted(case):
    if not crossing.is_offered(case):
        return False
    try:
        checks = case.fit(crossing.sample(crossing.SMALL, case.effects)).checks
    except EIVError:
        return False
    # A method may accept a formula and then leave part of it unused.
    is_unused = any(name.startswith("use of the") for name in checks.index[~checks.passed])
    return not is_unused and (
        LINEAR.by_name[case.method].uses_external_instruments or not crossing.WAYS[case.way].iv
    )


def of_linear(method):
    plain = crossing.Case(method, "nothing", None, "none", None, "pandas")
    # A panel's method needs its effects.
    plain = plain._replace(effects="one factor") if LINEAR.by_name[method].needs_clusters else plain
    ways = [way for way in crossing.WAYS if _is_fitted(plain._replace(way=way))]

    def takes(**change):
        return any(_is_fitted(plain._replace(way=way, **change)) for way in ways)

    effects = [each for each in ("two factors", "one factor") if takes(effects=each)]
    covariances = [kind for kind in crossing.CHOICES["cov_type"][1:] if takes(cov_type=kind)]
    shown = ways if LINEAR.by_name[method].corrects else []
    shown = [*shown, "validated outcome"] if "validated" in shown else shown
    effects = {"two factors": "any", "one factor": "one"}.get(next(iter(effects), None))
    has_dask = takes(frame="dask", cov_type=None if "robust" not in covariances else "robust")
    return row(f"`{method}`", shown, takes(weights="uneven"), effects, covariances, has_dask)


def of_outcomes(family, method):
    cases = [c for c in crossing_outcomes.whole_product() if c[:2] == (family, method)]
    # The way "outcome" gives its numeric regressor an error of 0.
    ways = {case.way for case in cases} if method != "naive" else ()
    features = {case.feature for case in cases}
    effects = "one" if "three periods" in features else "strata" * ("strata" in features)
    covariances = ["robust", *{case.cov_type for case in cases} - {None}]
    covariances += ["nonrobust"] * (method == "naive")
    has_weights, has_dask = any(c.weights for c in cases), any(c.frame == "dask" for c in cases)
    name = f"{family.replace('cox', 'Cox').replace('poisson', 'Poisson')} `{method}`"
    return [row(name, ways, has_weights, effects, covariances, has_dask)] if cases else []


def of_curves(method):
    cases = [c for c in crossing_curves.every_pair() if c.method == method]
    cases = [case for case in cases if crossing_curves.is_offered(case)]
    covariances = [kind for kind in crossing_curves.KINDS if kind in {c.cov_type for c in cases}]
    has_dask = any(case.frame == "dask" for case in cases)
    return row(f"curve `{method}`", {c.way for c in cases}, False, "", covariances, has_dask)


def table():
    with dask.config.set(scheduler="synchronous"):
        rows = [of_linear(method) for method in crossing.CHOICES["method"]]
    for family in crossing_outcomes.FEATURES:
        for method in "naive", "corrected", "simex", "calibration", "validation":
            rows += of_outcomes(family, method)
    rows += [of_curves(method.name) for method in CURVE.methods]
    names = {}
    for name, cells in rows:
        names.setdefault((name.startswith("`"), cells), []).append(name)
    lines = [f"| {', '.join(own)} | {' | '.join(cells)} |" for (_, cells), own in names.items()]
    return "\n".join([HEADER, "|---" * 6 + "|", *lines, ""])


if __name__ == "__main__":
    text = PAGE.read_text(encoding="utf-8")
    found = re.sub(rf"{re.escape(HEADER)}\n(\|.*\n)*", lambda _: table(), text)
    PAGE.write_text(found, encoding="utf-8")
