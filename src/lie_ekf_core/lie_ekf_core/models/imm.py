"""What a bank of linear Kalman filters is made of. `kernel.imm` steps it."""

from typing import NamedTuple

from lie_ekf_core.arrays import Array


class Bank(NamedTuple):
    """A mean, a covariance and a probability for each mode."""

    x: Array
    P: Array
    probability: Array


class Modes(NamedTuple):
    """Over one step, with a row for each mode.

    `switch[i, j]` is the chance of going from mode i to another mode j. Where `tolerance` is not
    zero, the mode holds that state at zero, and is entered only as far as the state is about that
    near to it. Of each other state the share `kept` stays, and its variance grows by `walk`.
    """

    switch: Array
    tolerance: Array
    kept: Array
    walk: Array


class Transition(NamedTuple):
    """x' = F x + shift + noise of covariance Q."""

    F: Array
    shift: Array
    Q: Array


class Observation(NamedTuple):
    """z = H x + noise of covariance R. States beyond the width of H play no part."""

    z: Array
    H: Array
    R: Array
