"""One self-contained page for a study team, from aggregates. See docs/reference/report.md."""

from hits_spark.report.examination import Findings, examine
from hits_spark.report.page import summary_html, write_report
from hits_spark.report.plots import (
    plot_balance,
    plot_coefficients,
    plot_distribution,
    plot_intervals,
    plot_overlap,
    plot_subgroups,
)

__all__ = [
    "Findings",
    "examine",
    "plot_balance",
    "plot_coefficients",
    "plot_distribution",
    "plot_intervals",
    "plot_overlap",
    "plot_subgroups",
    "summary_html",
    "write_report",
]
