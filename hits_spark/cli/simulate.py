"""`hits simulate`."""

from pathlib import Path

import pandas as pd

from hits_spark import mlflow as tracking
from hits_spark.cli.config import Config
from hits_spark.cli.workspace import open_workspace
from hits_spark.simulation import runner
from hits_spark.simulation.catalog import DESIGNS, SUITES
from hits_spark.simulation.trial import KEYS


def simulate(config: Config) -> None:
    if list(config.designs) == ["list"]:
        for suite in SUITES:
            print(
                f"{suite}: {', '.join(name for name, d in DESIGNS.items() if d.suite == suite)}\n"
            )
        return
    folder = Path(config.required("output"))
    choices = {"methods": config.methods, "replications": config.replications, "seed": config.seed}
    with (
        tracking.tracked_run("simulate", config.tracking_uri, config.experiment),
        open_workspace(config) as workspace,
    ):
        summary = runner.simulate(config.designs, folder, spark=workspace.spark, **choices)  # type: ignore[arg-type]
        summary.to_csv(folder / "summary.csv", index=False, float_format="%.4g")
        tracking.log_results(
            params={"designs": config.designs, **choices},
            metrics=_metrics(summary),
            files=[folder / "summary.csv"],
        )
    print(_with_errors(summary).to_string(index=False))
    print(f"\nMonte Carlo standard errors are in brackets. Written to {folder / 'summary.csv'}.")


def _metrics(summary: pd.DataFrame) -> dict[str, float]:
    """Means over each design's targets."""
    means = summary.groupby(["design", "method"])[
        ["coverage", "length", "rejection", "rmse"]
    ].mean()
    return {"/".join(names): value for names, value in means.stack().dropna().items()}


def _with_errors(summary: pd.DataFrame) -> pd.DataFrame:
    shown = summary[[*KEYS, "replications"]].copy()
    for name in summary.dropna(axis=1, how="all").columns:
        if f"{name}_mc" in summary:
            pairs = zip(summary[name], summary[f"{name}_mc"], strict=True)
            shown[name] = ["" if pd.isna(v) else f"{v:.3f} ({error:.3f})" for v, error in pairs]
    return shown
