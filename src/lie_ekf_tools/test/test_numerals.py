"""Numbers written many at a time read as those that Python writes."""

import numpy as np
import pytest

from lie_ekf_tools.replay.numerals import scientific


def by_python(rows):
    return ["".join(f",{value:.11e}" for value in row).encode() for row in rows]


def test_numbers_of_every_size_keep_twelve_digits():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 36)) * 10.0 ** rng.integers(-90, 90, (300, 36))
    lines = scientific(rows)
    read = np.array([line.split(b",")[1:] for line in lines], float)
    np.testing.assert_allclose(read, rows, rtol=5.1e-12)
    assert np.mean([a == b for a, b in zip(lines, by_python(rows), strict=True)]) > 0.98


@pytest.mark.parametrize("odd", [0.0, -0.0, 1e-99, 1e-100, 5e-324, 1e100, np.inf, -np.nan])
def test_powers_of_ten_their_neighbours_and_odd_values_are_exact(odd):
    powers = 10.0 ** np.arange(-30, 31)
    rows = np.array([powers, np.nextafter(powers, 0), -powers * (1 - 1e-13), powers * (1 - 1e-11)])
    rows[0, 0] = odd
    assert scientific(rows) == by_python(rows)
