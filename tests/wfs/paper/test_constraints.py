import numpy as np
import pytest
from scipy import linalg, sparse

from lecao.wfs import Constraints, InputError, null_space

TILTS = (0, 1)


def unknowns(times, channels, modes, objects=1):
    return Constraints({(s, t, k): modes for s in range(objects) for t in range(times) for k in range(channels)})


def speckle(times, channels, modes, objects=1):
    rules = unknowns(times, channels, modes, objects).equal("channel", mode=range(2, modes))
    return rules.constant_difference("channel", mode=TILTS).sum_to_zero(("time", "channel"), mode=TILTS)


def assert_spans_null_space(matrix, basis):
    dense, columns = matrix.toarray(), basis.toarray()
    assert columns.shape[1] == linalg.null_space(dense).shape[1] == np.linalg.matrix_rank(columns)
    assert np.abs(dense @ columns).max() < 1e-9 * np.abs(dense).max()


@pytest.mark.parametrize(("times", "channels"), [(1, 2), (1, 4), (5, 2), (4, 3)])
def test_free_parameters(times, channels):
    assert unknowns(times, channels, 9).equal("channel").solve()[1].shape[1] == 9 * times
    rules = speckle(times, channels, 9)
    basis = rules.solve()[1]
    assert basis.shape[1] == times * 7 + 2 * (times + channels - 2)
    assert_spans_null_space(rules.matrix()[0], basis)
    np.testing.assert_allclose((basis.T @ basis).toarray(), np.eye(basis.shape[1]), atol=1e-12)


def test_phase_diversity_gets_the_papers_basis():
    np.testing.assert_allclose(
        unknowns(1, 4, 12).equal("channel").solve()[1].toarray(), np.tile(np.eye(12), (4, 1)) / 2
    )


@pytest.mark.parametrize("orthonormal", [False, True])
def test_the_speckle_basis_is_sparse(orthonormal):
    matrix = speckle(200, 2, 50).matrix()[0]
    basis = null_space(matrix, orthonormal)
    assert basis.shape == (20_000, 10_000) and basis.nnz / basis.shape[0] < 1.5
    assert abs(matrix @ basis).max() < 1e-10


@pytest.mark.parametrize("seed", range(12))
def test_any_sparse_matrix_with_redundant_rows(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(2, 110), random.integers(120, 200)
    matrix = sparse.random_array(
        (rows, columns), density=random.choice([0.01, 0.05, 0.6]), rng=random, data_sampler=random.standard_normal
    )
    matrix = sparse.vstack(
        [matrix, sparse.random_array((9, rows), density=0.3, rng=random) @ matrix, sparse.csr_array((1, columns))]
    )
    convert = [sparse.csr_matrix, sparse.coo_array, sparse.csc_array, sparse.lil_matrix][seed % 4]
    assert_spans_null_space(
        matrix, null_space(convert(matrix * 10.0 ** random.integers(-9, 9)), orthonormal=seed % 3 == 0)
    )


@pytest.mark.parametrize("orthonormal", [False, True])
def test_no_rows_and_no_freedom(orthonormal):
    np.testing.assert_array_equal(null_space(sparse.csr_array((0, 3)), orthonormal).toarray(), np.eye(3))
    assert null_space(sparse.eye_array(3, dtype=int), orthonormal).shape == (3, 0)


def test_every_solution_obeys_composed_rules():
    rules = speckle(3, 2, 5, objects=2).constant_difference("object", wavelengths=[500, 750], channel=0, mode=(2, 3))
    rules.zero(0.7, object=1, time=0, mode=4).rows([{(0, 0, 0, 4): 2, (0, 1, 0, 4): -1}], 3).equal("channel", mode=4)
    particular, basis = rules.solve()
    alpha = (particular + basis @ np.random.default_rng(0).normal(size=basis.shape[1])).reshape(2, 3, 2, 5)
    np.testing.assert_allclose(np.ptp(750 * alpha[1, :, :, 2] - 500 * alpha[0, :, :, 2]), 0, atol=1e-8)
    np.testing.assert_allclose(alpha[..., :2].sum(axis=(1, 2)), 0, atol=1e-9)
    np.testing.assert_allclose([*alpha[1, 0, :, 4], 2 * alpha[0, 0, 1, 4] - alpha[0, 1, 1, 4]], [0.7, 0.7, 3])


def test_switched_beams_keep_their_difference():
    rules = Constraints({((t + k) % 2, t, k): 1 for t in range(4) for k in range(2)}).constant_difference(
        "channel", over=("time", "object")
    )
    basis = rules.solve()[1]
    alpha = {(t, k): value for (_, t, k, _), value in zip(rules.addresses, basis @ np.arange(1.0, 6) ** 2, strict=True)}
    differences = [alpha[t, 1] - alpha[t, 0] for t in range(4)]
    assert np.ptp(differences) < 1e-12 < abs(differences[0])


def test_contradictions_are_named():
    rules = (
        unknowns(2, 2, 3)
        .equal("channel")
        .zero(time=0, mode=0)
        .constant_difference("channel", value=1.0, time=1, mode=2)
    )
    with pytest.raises(
        InputError, match=r"rule 1 \(equal\).*time 1 channel 1 mode 2; rule 3 \(constant_difference\)"
    ) as raised:
        rules.solve()
    assert "rule 2" not in str(raised.value)
    with pytest.raises(InputError, match="names channel 5"):
        rules.zero(channel=5)
