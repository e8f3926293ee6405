"""Many numbers as text at once: one at a time, that is most of the cost of a row of the CSV."""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array

__all__ = ["scientific"]

# Twelve digits keep a covariance positive definite while its correlations stay below 1 - 1e-11.
_ONE = ",%.11e"
_LEAST, _MOST = 1e-99, 9e99  # Exponents of two digits.
_FOUR_DIGITS = (np.arange(10_000)[:, None] // (1000, 100, 10, 1) % 10 + ord("0")).astype(np.uint8)
_LAYOUT = np.frombuffer(b",-0.00000000000e+00", np.uint8)
_SIGN, _FIRST, _POINT, _EXPONENT = 1, 2, 3, 16


def scientific(rows: Array) -> list[bytes]:
    """Each row as `_ONE` writes its numbers, but for a rare 1 in the last digit."""
    size, zero = abs(rows), rows == 0
    if not (zero | ((size >= _LEAST) & (size <= _MOST))).all():
        return [(_ONE * len(row) % tuple(row)).encode() for row in rows.tolist()]
    exponent = np.floor(np.log10(size + zero)).astype(np.int64)
    digits = np.rint(size * 10.0 ** (11 - exponent)).astype(np.int64)
    carried = digits >= 10**12
    digits[carried] //= 10
    exponent += carried
    text = np.tile(_LAYOUT, (*rows.shape, 1))
    for start, four in enumerate((digits // 10**8, digits // 10**4 % 10**4, digits % 10**4)):
        text[..., _POINT + 4 * start : _POINT + 4 * start + 4] = _FOUR_DIGITS.take(four, axis=0)
    text[..., _FIRST], text[..., _POINT] = text[..., _POINT], ord(".")
    text[..., _EXPONENT + 1 :] = _FOUR_DIGITS.take(abs(exponent), axis=0)[..., 2:]
    text[..., _EXPONENT][exponent < 0] = ord("-")
    text[..., _SIGN] *= np.signbit(rows)  # A plus is a zero byte, and then dropped.
    return [row.tobytes().replace(b"\0", b"") for row in text]
