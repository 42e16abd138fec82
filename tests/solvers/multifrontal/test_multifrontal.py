"""The kernels against dense algebra, and the choice between them and PETSc."""

import os

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from physmle._solvers import products
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.multifrontal.factor import Analysis, Kind, PivotError
from physmle._solvers.multifrontal.nested_dissection import FOR_INVERSES, FOR_SOLVES
from physmle._solvers.multifrontal.root_inversion import inverse_by_roots
from physmle._solvers.petsc.solver import SolverOptions
from support import ROOT, run


def random_case(n, dimension, on_grid, kind, seed):
    """Links between near points, which on a grid often coincide."""
    generator = np.random.default_rng(seed)
    points = generator.uniform(0, 20, (n, dimension))
    points = np.round(points) if on_grid else points**2
    near = KDTree(points).query(points, [1, 2, 3, 4][:n])[1]
    places = (np.repeat(np.arange(n), near.shape[1]), near.ravel())
    links = scipy.sparse.csr_array((generator.standard_normal(near.size), places), (n, n))
    shift = scipy.sparse.diags_array(
        generator.choice([1, 1 if kind is Kind.CHOLESKY else -3], n).astype(float)
    )
    matrix = (links.T @ links + shift + (kind is Kind.UNSYMMETRIC) * links).tocsr()
    matrix.sort_indices()
    return matrix, points


@given(st.integers(1, 600), st.integers(1, 3), st.booleans(), st.sampled_from(Kind), st.integers(0, 99))
def test_the_factor_matches_dense_algebra(n, dimension, on_grid, kind, seed):
    matrix, points = random_case(n, dimension, on_grid, kind, seed)
    inverse = np.linalg.inv(matrix.toarray())
    slack = 1e-8 * np.abs(inverse).max()
    block = np.random.default_rng(seed).standard_normal((n, 1 + 3 * seed % 140))
    for granularity in (FOR_SOLVES, FOR_INVERSES):
        factor = Analysis(points, granularity).factor(matrix, kind)
        assert factor.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-8)
        assert np.allclose(factor.solve(block), inverse @ block, atol=slack)
        assert np.allclose(factor.solve(block, transposed=True), inverse.T @ block, atol=slack)
        entries = inverse * (matrix.toarray() != 0)
        if kind is not Kind.UNSYMMETRIC:
            assert factor.negatives == np.count_nonzero(np.linalg.eigvalsh(matrix.toarray()) < 0)
            assert np.allclose(factor.selected_inverse(matrix).toarray(), entries, atol=slack)
        if kind is Kind.CHOLESKY:
            assert np.allclose(inverse_by_roots(factor, matrix).toarray(), entries)


def test_a_matrix_with_new_entries_is_ordered_again():
    matrix, points = random_case(300, 2, False, Kind.CHOLESKY, 0)
    analysis = Analysis(points, FOR_SOLVES)
    first = analysis.factor(matrix, Kind.CHOLESKY)
    assert analysis.factor(2 * matrix, Kind.CHOLESKY).schedule is first.schedule
    square = (matrix @ matrix).tocsr()
    assert analysis.factor(square, Kind.CHOLESKY).logdet == pytest.approx(2 * first.logdet)
    with pytest.raises(PivotError):
        analysis.factor(-matrix, Kind.CHOLESKY)


@given(st.integers(1, 70), st.sampled_from([1, -1]))
def test_sparse_products(width, sign):
    generator = np.random.default_rng(width)
    matrix = scipy.sparse.csr_array(generator.standard_normal((30, 20)) * (generator.random((30, 20)) < 0.1))
    block = generator.standard_normal((20, width + 3))[:, 1:-2]
    onto = generator.standard_normal((30, width))
    expected = onto + sign * (matrix @ block)
    operator = products.BlockOperator(matrix)
    assert np.allclose(operator.T @ np.asfortranarray(onto), matrix.T @ onto)
    assert np.allclose(operator.times(block, sign, onto=onto), expected)


@pytest.mark.parametrize(
    ("diagonal", "options", "uses_petsc"), [(3, {}, False), (3, {"pc_type": "lu"}, True), (1e-14, {}, True)]
)
def test_petsc_serves_where_it_is_asked_for_or_the_fronts_lack_pivots(diagonal, options, uses_petsc):
    matrix = scipy.sparse.diags_array([1.0, diagonal, -1], offsets=[-1, 0, 1], shape=(200, 200)).tocsr()
    solver = BlockSolver(
        matrix, SolverOptions("test_", options), lambda: Analysis(np.arange(200.0)[:, None], FOR_SOLVES)
    )
    assert solver.uses_petsc == uses_petsc
    assert np.allclose(matrix.T @ solver.solve(np.eye(200, 3), transposed=True), np.eye(200, 3))


SHARED = """
import numpy as np, scipy.sparse, physmle
from physmle._runtime.team import whole_job
from physmle._solvers import native
from physmle._solvers.multifrontal.factor import Analysis, Kind
from physmle._solvers.multifrontal.nested_dissection import FOR_SOLVES
from physmle._solvers.multifrontal.root_inversion import inverse_by_roots
from test_multifrontal import random_case
for kind in Kind:
    matrix, points = random_case(500, 2, False, kind, 1)
    factor = Analysis(points, FOR_SOLVES, team=whole_job()).factor(matrix, kind)
    inverse = np.linalg.inv(matrix.toarray())
    assert np.isclose(factor.logdet, -np.linalg.slogdet(inverse)[1])
    assert np.allclose(factor.solve(np.eye(500, 37), transposed=True), inverse[:37].T)
    if kind is not Kind.UNSYMMETRIC:
        assert np.allclose(factor.selected_inverse(matrix).toarray(), inverse * (matrix.toarray() != 0))
    assert factor.schedule.is_local.any()
print(native.instructions())
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_several_ranks_and_without_vector_instructions(ranks):
    """One rank compiles its own kernels, for the oldest processor of its kind."""
    environment = {
        "PYTHONPATH": os.pathsep.join(map(str, [ROOT / "tests", ROOT / "tests" / "solvers" / "multifrontal"]))
    }
    is_plain = ranks == 1 and os.uname().machine == "x86_64"
    environment |= {"CFLAGS": "-march=x86-64", "XDG_CACHE_HOME": os.getcwd()} if is_plain else {}
    done = run(ranks, "-c", SHARED, env=environment, timeout=120)
    assert done.returncode == 0, done.stderr
    assert not is_plain or done.stdout == "portable\n"
