"""Rough running times, in units of one multiplication inside a float32 matrix product.

They decide which solver runs, and so affect the time taken but not the result.
"""

from hits_spark.core.arrays import Array

FINISH = 0.5  # of a cold start's cost, for the active-set method to finish what ADMM began


def active_set(p: int, support: Array) -> Array:
    """One row from a cold start, if its solution has `support` active constraints."""
    return 1.0 * p**2 + support * (50.0 * p + support * (150.0 + 1.5 * support))


def admm(p: int, m: int) -> float:
    """One row in a batch of m. Thin products are slow, and each iteration has a fixed cost."""
    iterations = 18
    return iterations * (p**2 * (1 + 4 / m) + 100 * p + 1e6 / m)


def admm_setup(p: int) -> float:
    return 3.0 * p**3 + 400.0 * p**2 + 3e7
