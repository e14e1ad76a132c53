"""The benchmark's acceptance table, with its limits, on a fortieth of the records."""

import math

import pytest

from benchmarks.quality_acceptance import FULL, ROWS


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.__name__)
def test_row(row):
    figures = list(row(FULL // 40))
    assert any(figure.at_least or figure.at_most for figure in figures)
    assert not [f for f in figures if not (f.at_least or 0) <= f.value <= (f.at_most or math.inf)]
