import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcomp.linalg.bicgstab import bicgstab

pytestmark = pytest.mark.float64


def test_solves_a_system_that_is_not_symmetric_and_reports_what_is_left():
    random = np.random.default_rng(0)
    matrix, rhs = np.eye(30) + 0.12 * random.standard_normal((30, 30)), random.standard_normal(30)
    found = bicgstab(lambda x: matrix @ x, rhs, 1e-12, 5, 60)
    assert_allclose(found.solution, np.linalg.solve(matrix, rhs), atol=1e-10)
    assert found.residual < 1e-12
    found = bicgstab(lambda x: matrix @ x, rhs, 1e-12, 5, 9)
    assert_allclose(found.residual, np.linalg.norm(rhs - matrix @ found.solution) / np.linalg.norm(rhs))
    assert_allclose(found.series, sum(np.linalg.matrix_power(np.eye(30) - matrix, k) @ rhs for k in range(5)))
