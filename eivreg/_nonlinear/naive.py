"""The ordinary fit to the readings."""

from eivreg._data.rows.problem import Problem
from eivreg._engine.estimate import Estimate, Words
from eivreg._engine.method import Method
from eivreg._nonlinear import fitting
from eivreg._nonlinear.readings import Readings, predictor_of


def naive(problem: Problem) -> Estimate:
    """Maximum likelihood, or partial likelihood, with the readings taken as exact.

    With ``absorb()`` it is the Poisson likelihood given each level's total.
    """
    readings = Readings(predictor_of(problem))
    equations = fitting.ordinary(readings.predictor.rows, readings)
    (point,) = fitting.solve(equations)
    if problem.is_draw:
        return fitting.of_draw(readings, point.coefficients)
    words = Words("no error in any regressor (with errors, these estimates are biased)")
    estimate = fitting.estimate_at(equations, point, words, "")
    truth = fitting.Truth(equations.rows, lambda: readings)
    return fitting.completed(estimate, None, equations, truth)


NAIVE = Method("naive", "Naive", naive, corrects=False)
