"""The level and power of `evaluate`, and the level of the report's lack-of-fit test.

python -m benchmarks.evaluation
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import keep
from hits_spark import HITS, HITSWarning
from hits_spark.evaluation import evaluate
from hits_spark.report import examine

PATIENTS, COLUMNS = 2000, 10


@dataclass(frozen=True)
class Design:
    """Confounded and heteroskedastic. The effect is 1 + `slope` * x1."""

    slope: float = 0.0
    folds: int | None = None
    clustered: bool = False  # and weighted
    binary: bool = False  # with no effect at all; only for the lack of fit

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        site = np.arange(PATIENTS) // (5 if self.clustered else 1)

        def correlated(*shape: int) -> np.ndarray:
            own, shared = rng.standard_normal((2, PATIENTS, *shape))
            return (own + shared[site]) / np.sqrt(2)

        x = correlated(COLUMNS)
        treated = rng.random(PATIENTS)[site] < expit(0.5 * x[:, 0])
        y = x[:, 0] - 0.5 * x[:, 2] + treated * (1 + self.slope * x[:, 1])
        y += correlated() * np.sqrt(0.5 + 0.5 * x[:, 0] ** 2)
        if self.binary:
            y = rng.random(PATIENTS) < expit(x[:, 0] - 0.5 * x[:, 2] - 2)
        roles = {"site": site, "arm": 1 * treated, "y": 1.0 * y, "w": rng.uniform(1, 3, PATIENTS)}
        return pd.DataFrame(x).add_prefix("x").assign(**roles)

    @property
    def name(self) -> str:
        traits = {
            "logistic" if self.binary else "linear": True,
            f"{self.folds} folds": self.folds,
            "weighted, clusters of 5": self.clustered,
        }
        return ", ".join(trait for trait, applies in traits.items() if applies)

    @property
    def estimator(self) -> HITS:
        roles = {"cluster": "site", "weight": "w"} if self.clustered else {"id": "site"}
        return HITS(
            treatment="arm",
            outcome="y",
            features=[f"x{column}" for column in range(COLUMNS)],
            family="binomial" if self.binary else "gaussian",
            **roles,
        )


def evaluation(design: Design, rng: np.random.Generator) -> dict[str, bool]:
    tested = design.estimator if design.folds else design.estimator.fit(design.draw(rng))
    found = evaluate(tested, design.draw(rng), folds=design.folds)
    average = found.average.iloc[0]
    rejected = {f"{name}_rejects": p < 0.05 for name, p in found.areas["p_value"].items()}
    return rejected | {"average_covers": average.lower < 1 < average.upper}


def lack_of_fit(design: Design, rng: np.random.Generator) -> dict[str, bool]:
    cohort = design.draw(rng)
    misfit = examine(design.estimator.fit(cohort), cohort=cohort).checks.misfit
    return {"rejects_at_5%": misfit.p_value < 0.05, "warns": misfit.is_material}


# With their replications: power needs less precision than a level does.
STUDIES = [
    (evaluation, Design(), 500),
    (evaluation, Design(0.3), 50),
    (evaluation, Design(folds=5), 200),
    (evaluation, Design(0.3, folds=5), 30),
    (evaluation, Design(clustered=True), 200),
    (evaluation, Design(0.3, clustered=True), 30),
    (lack_of_fit, Design(0.3), 150),
    (lack_of_fit, Design(0.3, clustered=True), 100),
    (lack_of_fit, Design(binary=True), 100),
]


def measure() -> dict[str, list[dict[str, object]]]:
    tables: dict[str, list[dict[str, object]]] = {}
    for number, (study, design, count) in enumerate(STUDIES):
        trials = [study(design, np.random.default_rng([number, i])) for i in range(count)]
        label = {"design": design.name, "slope": design.slope, "replications": count}
        rates = pd.DataFrame(trials).mean().round(3).to_dict()
        tables.setdefault(study.__name__, []).append(label | rates)
    return tables


if __name__ == "__main__":
    warnings.simplefilter("ignore", HITSWarning)
    keep("evaluation", measure())
