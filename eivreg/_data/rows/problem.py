"""What an estimator is given."""

from dataclasses import dataclass

from eivreg._data.rows.blocks import Rows
from eivreg._data.rows.dependence import Dependence
from eivreg._data.rows.layout import Layout


@dataclass(frozen=True)
class Problem:
    """The rows, their roles, and what GMM weights and robust tests may assume of them."""

    rows: Rows
    layout: Layout
    dependence: Dependence
    adjusted: bool = False
    # As `Layout.has_many_controls` says of the whole sample, and so the same in each resample.
    has_many_controls: bool = False
    # Whether only the coefficients are wanted, as in a draw of the bootstrap.
    is_draw: bool = False
