"""The limits beyond which a scheduled job fails, and publishes nothing."""

from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.diagnostics.drift import ScoreSummary
from hits_spark.errors import HITSError


class BeyondLimit(HITSError):
    def __init__(self, message: str, summary: ScoreSummary) -> None:
        super().__init__(f"{message} Nothing was published.")
        self.summary = summary


def has_limits(config: Config) -> bool:
    return config.max_drift is not None or config.max_flagged is not None


def check_limits(config: Config, summary: ScoreSummary) -> None:
    faults = []
    flagged = sum(summary.statuses.get(status, 0) for status in ("invalid", "unsupported"))
    if config.max_flagged is not None and flagged > config.max_flagged * summary.rows:
        faults.append(
            f"{flagged:,} of {summary.rows:,} rows ({flagged / summary.rows:.1%}) are invalid or "
            f"unsupported, and `max_flagged` is {config.max_flagged:g}."
        )
    if config.max_drift is not None:
        if not summary.drift:
            log.warning("Too few rows are valid to measure drift, so `max_drift` is not checked.")
        moved = {name: gap for name, gap in summary.drift.items() if abs(gap) > config.max_drift}
        if moved:
            worst = max(moved, key=lambda name: abs(moved[name]))
            faults.append(
                f"{len(moved):,} column(s) drifted beyond `max_drift`, {config.max_drift:g}: the "
                f"mean of {worst!r} moved by {moved[worst]:+.2f} standard deviations."
            )
    if faults:
        raise BeyondLimit(" ".join(faults), summary)
