"""Coverage after `screen`, beside a fit that is told which codes matter.

python -m benchmarks.screening [COHORTS]
"""

import sys
import warnings
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from benchmarks.common import ROLES, keep
from hits_spark import HITS, with_matrix
from hits_spark.core.outcomes.family import family_named

PATIENTS, CODES, KEPT, SCORED = 4000, 20_000, 100, 300


class Design(NamedTuple):
    confounders: int
    on_outcome: float  # each one's effect
    on_treatment: float  # in log odds
    modifier: tuple[float, float]  # what one more code adds in the treated arm, and in the other
    family: str = "gaussian"


DESIGNS = {
    "10 strong confounders (tuned on)": Design(10, 0.8, 0.6, (0.8, 0.0)),
    "The same, with a modifier that crosses over (tuned on)": Design(10, 0.8, 0.6, (0.4, -0.4)),
    "200 weak confounders": Design(200, 0.08, 0.12, (0.8, 0.0)),
    "A yes or no, with 5 confounders (tuned on)": Design(5, 1.0, 0.9, (0.8, 0.0), "binomial"),
    "40 moderate confounders": Design(40, 0.25, 0.25, (0.0, 0.6)),
}


def draw(design: Design, seed: int) -> tuple[pd.DataFrame, sparse.csr_matrix, np.ndarray]:
    """About 50 codes a patient, from common to very rare. The first ones are those that matter."""
    rng = np.random.default_rng(seed)
    carriers = rng.binomial(PATIENTS, np.minimum(0.1, 8 / np.arange(1, CODES + 1)))
    where = rng.integers(PATIENTS, size=carriers.sum()), np.repeat(np.arange(CODES), carriers)
    x = sparse.csr_matrix((np.ones(carriers.sum()), where), (PATIENTS, CODES)).sign()
    burden = np.asarray(x[:, 1 : design.confounders + 1].sum(axis=1)).ravel()
    arm = rng.random(PATIENTS) < special.expit(design.on_treatment * (burden - burden.mean()))
    means = design.on_outcome * burden + np.outer(design.modifier, x[:, 0].toarray())
    means[0] += 0.5
    if family_named(design.family).is_risk:
        means = special.expit(means - 2)
        y = 1.0 * (rng.random(PATIENTS) < np.where(arm, *means))
    else:
        y = np.where(arm, *means) + rng.standard_normal(PATIENTS)
    return pd.DataFrame({"arm": arm * 1, "y": y}), x, means[0] - means[1]


def measure(design: Design, screen: bool, seed: int) -> dict[str, float]:
    patients, x, effect = draw(design, seed)
    x = x if screen else x[:, : design.confounders + 1]
    options: dict[str, Any] = {"screen": True, "max_columns": KEPT} if screen else {}
    model = HITS(**ROLES, **options, family=design.family).fit(with_matrix(patients, x))
    average, scores = model.average_effect().iloc[0], model.transform(x[:SCORED])
    covered = (scores["ite_lower"] <= effect[:SCORED]) & (effect[:SCORED] <= scores["ite_upper"])
    return {
        "average: bias": average.estimate - effect.mean(),
        "average: se": average.se,
        "average: coverage": average.lower <= effect.mean() <= average.upper,
        "patients: coverage": covered.mean(),
        "modifier's carriers: coverage": covered[x[:SCORED, 0].toarray().ravel() > 0].mean(),
    }


def run(cohorts: int) -> list[dict[str, Any]]:
    rows = []
    for (name, design), screen in product(DESIGNS.items(), (True, False)):
        draws = pd.DataFrame([measure(design, screen, 1000 + seed) for seed in range(cohorts)])
        codes = f"{KEPT} screened" if screen else "the true ones"
        setting = {"design": name, "codes": codes, "cohorts": cohorts}
        rows.append(setting | draws.mean().round(3).to_dict())
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    keep("screening", {"coverage": run(int(sys.argv[1]) if sys.argv[1:] else 100)})
