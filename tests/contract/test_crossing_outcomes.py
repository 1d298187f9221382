"""Every pair of choices in a GLM or Cox's model. benchmarks/crossing.py runs the product."""

import dask
import pytest
from crossing_outcomes import check, declared_options, every_pair, refusals
from support import mostly_slow

CASES = every_pair()


def test_every_declared_option_is_crossed():
    crossed = {name for case in CASES for name in case.options()}
    # That one is declared only to be refused with its cure.
    assert declared_options() - crossed == {"error_cv"}


@pytest.mark.parametrize("case", mostly_slow(CASES), ids=str)
def test_an_offered_combination_is_right(case):
    with dask.config.set(scheduler="synchronous"):
        assert check(case) is None


def test_the_others_are_refused_with_a_cause_and_a_cure():
    for case in refusals():
        assert any(mark in (check(case) or "") for mark in (". ", " needs ")), case
