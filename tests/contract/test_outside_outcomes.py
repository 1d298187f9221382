"""The GLM and Cox's model against R's glm, survival, refitME and augSIMEX, and against values that
were computed independently from the formulas.
"""

import numpy as np
import pandas as pd
import pytest
from support import close

from eivreg import GLM, PHReg

PRESSURE, NHANES = {"error_cov": 0.00639360133553}, {"error_cov": 0.3413729529}
CONTROLS = "| exog(sex + age + smoke + diabetes)"


def holds(result, params, stderr=None, term=1):
    close(result.params.to_numpy(), params, 0, 6e-8)
    if stderr:
        close(result.bse.iloc[term], stderr, 0, 2e-8)


@pytest.fixture
def framingham(reference):
    """Carroll, Ruppert, Stefanski and Crainiceanu (2006)."""
    data = reference("framingham")
    logs = [np.log((data[f"SBP{exam}1"] + data[f"SBP{exam}2"]) / 2 - 50) for exam in "23"]
    return data.assign(w=np.mean(logs, axis=0))


def test_framingham(framingham):
    formula = "FIRSTCHD ~ w | exog(AGE + SMOKE)"
    logit = GLM.from_formula(formula, framingham)
    holds(logit.fit("naive"), [-13.2449888, 1.76843816, 0.05311666, 0.57215957], 0.37819655)
    holds(GLM.from_formula("FIRSTCHD ~ w", framingham).fit(**PRESSURE), [-13.7244063, 2.55663780])
    corrected = logit.fit(**PRESSURE)
    holds(corrected, [-14.2203877, 2.00988448, 0.05113390, 0.58146349], 0.42834787)
    margins = corrected.get_margeff()
    close([margins.margeff[0], margins.margeff_se[0]], [0.14017856, 0.03079073], 0, 1e-8)
    for options, expected in (
        ({"method": "calibration"}, [2.08199305, 0.44673409]),
        ({"method": "simex", "extrapolation": "quadratic"}, [1.99367694, 0.42457012]),
    ):
        result = logit.fit(**PRESSURE, **options)
        close([result.params.w, result.bse.w], expected, 0, 1e-8)
    probit = GLM.from_formula(formula, framingham, "probit").fit(**PRESSURE)
    holds(probit, [-7.75020316, 1.09786112, 0.02651807, 0.30836679])
    # That value is a forward difference with a step of 1e-6, which alone moves its fifth digit.
    close(probit.bse.w, 0.23553720, 0, 4e-5)


def test_nhanes(reference):
    """NHANES III, as prepared by Keogh and Bartlett."""
    data = reference("nhanes")
    cox = PHReg.from_formula(f"t ~ sbp1 {CONTROLS}", data, "d")
    naive = [0.08795111, 0.49424056, 0.91922541, 0.27588965, 0.52143392]
    holds(cox.fit("naive"), naive, 0.03916544, 0)
    corrected = [0.11749841, 0.49573258, 0.91040609, 0.27792197, 0.51971002]
    holds(cox.fit(**NHANES), corrected, 0.05137678, 0)
    calibrated = [0.11808283, 0.49618759, 0.90971619, 0.27594995, 0.51720886]
    holds(cox.fit("calibration", **NHANES), calibrated)
    poisson = GLM.from_formula(f"d ~ sbp1 {CONTROLS}", data, "poisson", exposure="t")
    corrected = [-4.48092585, 0.10212703, 0.44614565, 0.72780546, 0.21097713, 0.43751691]
    holds(poisson.fit(**NHANES), corrected, 0.04758631)
    tilted = [-4.48924241, 0.09815793, 0.45071649, 0.73486975, 0.22151194, 0.44122609]
    holds(poisson.fit(tilted=True, **NHANES), tilted, 0.04658301)


def test_wilms_tumor(reference):
    """The National Wilms Tumor Study, from R's survival."""
    data, controls = reference("nwtco"), "| exog(I(1 * (stage > 2)) + I(age / 12))"
    data = data.assign(truth=data.histol - 1, label=data.instit - 1)
    data["seen"] = data.truth.where((data.rel == 1) | data["in.subcohort"])
    data["chance"] = np.where(data.rel, 1, 583 / 3457)
    whole = GLM.from_formula(f"rel ~ truth {controls}", data).fit("naive")
    holds(whole, [-2.79499122, 1.80905623, 0.57144659, 0.10998002])
    counts = pd.DataFrame([[3493, 76], [129, 330]])
    rates = counts.div(counts.sum(axis=1), axis=0)
    label = GLM.from_formula(f"rel ~ label {controls}", data).fit(misclassification=rates)
    holds(label, [-2.82757253, 1.95310040, 0.38641650, 0.12822850], 0.15795492)
    terms = f"validated(label, seen) {controls}"
    logit = GLM.from_formula(f"rel ~ {terms}", data).fit(validation_prob="chance")
    close(logit.params.to_numpy(), [-2.749426, 1.682584, 0.580007, 0.100593], 0, 1e-6)
    close(logit.bse.iloc[1], 0.162403, 0, 1e-6)
    alone = GLM.from_formula(f"rel ~ seen {controls}", data, weights=1 / data.chance).fit("naive")
    close([alone.params.seen, alone.bse.seen], [1.61188017, 0.17863888], 0, 1e-7)
    # A guide only: raking, in R's survey, is another estimator.
    cox = PHReg.from_formula(f"edrel ~ {terms}", data, "rel").fit(validation_prob="chance")
    close([cox.params.iloc[0], cox.bse.iloc[0]], [1.48, 0.13], 0, 0.01)
