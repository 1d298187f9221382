import pytest
from crossing_curves import check, every_pair, is_offered


@pytest.mark.parametrize("case", list(every_pair()), ids=str)
def test_a_combination_is_right_or_refused_with_a_reason(case):
    reason = check(case)
    assert (reason is None) == is_offered(case)
    assert reason is None or ". " in reason
