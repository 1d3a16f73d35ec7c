"""Features that give away the treatment or the outcome."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from hits_spark.core.aggregates.cohort import CohortMoments
from hits_spark.core.arrays import Array
from hits_spark.features.encoding import Encoding
from hits_spark.features.problems import Problems
from hits_spark.features.roles import Roles
from hits_spark.tables.labels import quoted

# Squared correlations. Two flags that agree for 95% of patients come to about 0.8, while a
# measurement's own baseline can reach 0.95.
_NEAR_COPY, _NEAR_COPY_OF_A_MEASUREMENT = 0.8, 0.98
_SPAN = r"(os|pfs|dfs|rfs|efs|surv|survival|fu|follow[ _.]?up|event|obs)"
_TIME = re.compile(
    rf"({_SPAN}[ _.]?)?(time|days|months|years)|{_SPAN}|tte|(time|days)[ _.]to[ _.](event|death)",
    re.IGNORECASE,
)
_STATUS = re.compile(
    rf"(({_SPAN}|vital)[ _.]?)?(status|event|cens|censor|censored|cnsr|fustat|death|dead|died)",
    re.IGNORECASE,
)


def check_leaks(
    moments: CohortMoments, roles: Roles, encoding: Encoding, problems: Problems
) -> None:
    variance, outcome = moments.pooled.variance[:-1], moments.pooled.variance[-1]
    varies = variance > 0
    within = sum(sums.weight * sums.variance[:-1] for sums in moments.arms) / moments.pooled.weight
    covariance = moments.pooled.scatter[-1, :-1] / moments.pooled.weight
    spread = np.where(varies, variance, np.inf)
    of_outcome = _NEAR_COPY if is_yes_or_no(moments) else _NEAR_COPY_OF_A_MEASUREMENT
    for original, shared, exact, near in (
        (f"the treatment {roles.treatment!r}", (variance - within) / spread, 1 - 1e-11, _NEAR_COPY),
        (f"the outcome {roles.outcome!r}", covariance**2 / (spread * outcome), 0.99999, of_outcome),
    ):
        if (copies := np.flatnonzero(shared > exact)).size:
            problems.errors.append(
                f"{sources(encoding, copies)} copies {original}. Add it to `exclude`."
            )
        if (copies := np.flatnonzero((shared > near) & (shared <= exact))).size:
            problems.warnings.append(
                f"{sources(encoding, copies)} nearly copies {original}, which distorts the effect "
                "or lengthens its interval. Unless it was known before treatment, `exclude` it."
            )
    problems.warnings.extend(_other_half(roles, encoding))


def _other_half(roles: Roles, encoding: Encoding) -> Iterator[str]:
    """A time to an event and its status are one outcome, and are known only by their names."""
    features = dict.fromkeys(name for names in encoding.sources for name in names)
    timed = roles.observed is not None or _TIME.fullmatch(roles.outcome)
    if timed and (statuses := list(filter(_STATUS.fullmatch, features))):
        yield (
            f"{quoted(statuses)} is a feature, but seems to say how the time {roles.outcome!r} "
            "ended. Name it as `observed`, with a `horizon`, or `exclude` it."
        )
    if _STATUS.fullmatch(roles.event_column) and (times := list(filter(_TIME.fullmatch, features))):
        yield (
            f"{quoted(times)} is a feature, but seems to be the time until "
            f"{roles.event_column!r}. Unless it was known before treatment, `exclude` it."
        )


def is_yes_or_no(moments: CohortMoments) -> bool:
    """Whether the outcome has the mean and variance of zeros and ones, in every arm."""
    return all(
        np.isclose(sums.variance[-1], sums.mean[-1] * (1 - sums.mean[-1]), rtol=1e-9, atol=1e-14)
        for sums in moments.arms
    )


def sources(encoding: Encoding, columns: Sequence[int] | Array) -> str:
    """The table's columns behind the design's; for a vector or a map, the entries themselves."""
    names: list[str] = []
    for column in columns:
        behind = sorted(encoding.sources[column])
        names += [encoding.names[column]] if behind[0] in encoding.inputs["vectors"] else behind
    return quoted(dict.fromkeys(names))
