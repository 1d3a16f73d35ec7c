"""How far a row's result can be trusted. The larger of two statuses is the one that holds."""

from enum import IntEnum

import numpy as np

from hits_spark.core.arrays import Array


class Status(IntEnum):
    OK = 0
    RELAXED = 1
    UNSUPPORTED = 2
    INVALID = 3


# The rows whose numbers may be tested and summed.
SUPPORTED = ("ok", "relaxed")


def status_names(codes: Array) -> Array:
    return np.array([status.name.lower() for status in Status], dtype=object)[codes]
