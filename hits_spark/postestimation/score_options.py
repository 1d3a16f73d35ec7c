"""What to add to a table of patients."""

import math
from dataclasses import dataclass

from hits_spark.errors import HITSError
from hits_spark.validation import require_alpha, require_number


@dataclass(frozen=True, kw_only=True)
class ScoreOptions:
    """See `HITSModel.transform`."""

    alpha: float = 0.05
    margin: float = 0.0
    prefix: str = "ite"
    details: bool = False
    power_at: float | None = None
    sparsity: int | None = None
    pooled: bool = False

    def __post_init__(self) -> None:
        require_alpha(self.alpha)
        require_number("margin", self.margin, -1e300, math.inf)
        if self.power_at is not None:
            require_number("power_at", self.power_at, -1e300, math.inf)
        if self.sparsity is not None:
            require_number("sparsity", self.sparsity, 1, math.inf)
        if not self.prefix:
            raise HITSError("`prefix` must not be empty.")
