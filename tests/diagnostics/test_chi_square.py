import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from kalmq.diagnostics.chi_square import limits, upper_tail


def test_the_tail_equals_scipys():
    freedom = np.array([*range(1, 25), 59, 60, 599, 600])[:, None]
    values = np.r_[0, np.geomspace(1e-9, 1e5, 200), np.inf, np.nan]
    assert_allclose(upper_tail(freedom, values), chi2.sf(values, freedom), rtol=1e-11, atol=1e-300)


@pytest.mark.parametrize("tail", [0.99, 0.5, 0.05, 1e-3, 1e-9, 1e-16])
def test_the_limits_equal_scipys(tail):
    assert_allclose(limits(tail, 60), chi2.isf(tail, np.arange(1, 61)), rtol=1e-10)
