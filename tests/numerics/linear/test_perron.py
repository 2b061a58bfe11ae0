import mpmath
import numpy as np
import pytest

from jaxepi.numerics.functions.log_distributions import quiet_log
from jaxepi.numerics.linear.absorbing import Network, Occupation
from jaxepi.numerics.linear.perron import conditional_limit


def network_of(moves, exits):
    source, target = np.nonzero(moves)
    return Network(source, target, np.log(moves[source, target]), quiet_log(np.array(exits, float)))


def two_wells(size=31):
    """A walk that lingers for ages at two places, with an exit at one end."""
    up = np.where((np.arange(size - 1) // 8) % 2, 1e-3, 1.0)
    down = np.where((np.arange(size - 1) // 8) % 2, 1.0, 2e-3)
    return np.diag(up, 1) + np.diag(down, -1), np.eye(size)[0]


def test_occupation_times_keep_their_digits_between_two_wells():
    moves, exits = two_wells()
    with mpmath.workdps(80):
        matrix = -mpmath.matrix(moves.tolist())
        for k, exit_rate in enumerate(exits):
            matrix[k, k] = exit_rate - sum(matrix[k, :])
        expected = np.array(mpmath.lu_solve(matrix.T, mpmath.ones(len(exits), 1)), float).ravel()
    assert expected.max() > 1e18
    found = Occupation(network_of(moves, exits))(np.ones(len(exits)))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("discrete", [True, False])
def test_random_networks_settle_into_the_limit_of_their_powers(discrete):
    random = np.random.default_rng(1)
    for _ in range(40):
        size = random.integers(2, 9)
        moves = random.random((size, size)) * (random.random((size, size)) < 0.2)
        moves += np.diag(random.uniform(0.1, 1, size - 1), 1) + np.diag(
            random.uniform(0.1, 1, size)
        )
        exits = random.uniform(0.01, 1, size) ** 3
        total = moves.sum(axis=1) + exits
        moves, exits = moves / total[:, None], exits / total
        power = moves
        for _ in range(30):
            power = power @ power / power.max() ** 2
        law = power[0] / power[0].sum()
        network = network_of(moves if discrete else moves - np.diag(np.diag(moves)), exits)
        limit = conditional_limit(network, np.eye(size)[0], discrete)
        np.testing.assert_allclose(np.exp(limit.log_pmf), law, atol=1e-10)
        assert np.exp(limit.log_decay) == pytest.approx(law @ exits, 1e-9)


def test_equally_slow_dead_ends_share_the_law_as_they_are_entered():
    moves = np.array([[0, 1.0, 3.0], [0, 0, 0], [0, 0, 0]])
    limit = conditional_limit(network_of(moves, [0, 0.5, 0.5]), np.eye(3)[0], discrete=False)
    np.testing.assert_allclose(np.exp(limit.log_pmf), [0, 0.25, 0.75])


def test_a_chain_that_must_end_has_no_limit():
    network = network_of(np.array([[0, 0.5], [0, 0]]), [0.5, 1])
    assert conditional_limit(network, np.eye(2)[0], discrete=True) is None
