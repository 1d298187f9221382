"""Every pair of choices that a user can make. benchmarks/crossing.py runs their whole product."""

import capabilities
import dask
import pytest
from crossing import NEEDED, TUNING, WAYS, check, every_pair, is_offered, may_lack_a_level
from support import mostly_slow, slow

from eivreg._linear.family import LINEAR

CASES = every_pair()


def test_every_declared_option_is_crossed_or_known_to_be_tuning():
    crossed = {option for way in WAYS.values() for option in way.options} | set(NEEDED)
    assert {name for method in LINEAR.methods for name in method.option_names} == crossed | TUNING


def test_every_method_and_every_way_is_really_fitted():
    offered = list(filter(is_offered, CASES))
    assert {case.method for case in offered} == {method.name for method in LINEAR.methods}
    assert {case.way for case in offered} == set(WAYS)


@pytest.mark.parametrize("case", mostly_slow(CASES), ids=str)
def test_a_combination_is_right_or_refused_with_a_reason(case, brief_search):
    with dask.config.set(scheduler="synchronous"):
        reason = check(case)
    if not (reason and may_lack_a_level(case) and "a class may be absent" in reason):
        assert (reason is None) == is_offered(case), reason
    # A cause, and then a cure.
    assert reason is None or any(mark in reason for mark in (". ", ": ", "? ", " needs "))


@slow
def test_the_manual_says_what_each_method_takes(brief_search):
    assert capabilities.table() in capabilities.PAGE.read_text(encoding="utf-8")
