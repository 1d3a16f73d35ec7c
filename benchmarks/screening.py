"""Coverage after `screen`, beside a fit that is told which codes matter.

python -m benchmarks.screening [COHORTS]
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from benchmarks.common import ROLES, keep
from hits_spark import HITS, with_matrix

PATIENTS, CODES, KEPT, SCORED = 4000, 20_000, 100, 300
# How many codes confound, and each one's effect on the outcome and on the log odds of treatment.
DESIGNS = {
    "10 strong confounders": (10, 0.8, 0.6),
    "200 weak confounders": (200, 0.08, 0.12),
}
# Beside them, one code modifies the effect: what it adds in the treated arm, and in the other.
MODIFIERS = {"one-sided": (0.8, 0.0), "crossing": (0.4, -0.4)}


def draw(design: str, modifier: str, seed: int) -> tuple[pd.DataFrame, sparse.csr_matrix, Any]:
    """About 50 codes a patient, from common to very rare. The first ones are those that matter."""
    rng, (count, on_outcome, on_treatment) = np.random.default_rng(seed), DESIGNS[design]
    carriers = rng.binomial(PATIENTS, np.minimum(0.1, 8 / np.arange(1, CODES + 1)))
    where = rng.integers(PATIENTS, size=carriers.sum()), np.repeat(np.arange(CODES), carriers)
    x = sparse.csr_matrix((np.ones(carriers.sum()), where), (PATIENTS, CODES)).sign()
    burden = np.asarray(x[:, 1 : count + 1].sum(axis=1)).ravel()
    arm = rng.random(PATIENTS) < special.expit(on_treatment * (burden - burden.mean()))
    carrier, (treated, control) = x[:, 0].toarray().ravel(), MODIFIERS[modifier]
    effect = 0.5 + (treated - control) * carrier
    y = on_outcome * burden + control * carrier + arm * effect + rng.standard_normal(PATIENTS)
    return pd.DataFrame({"arm": arm * 1, "y": y}), x, effect


def measure(design: str, modifier: str, screen: bool, seed: int) -> dict[str, float]:
    patients, x, effect = draw(design, modifier, seed)
    x = x if screen else x[:, : DESIGNS[design][0] + 1]
    options: dict[str, Any] = {"screen": True, "max_columns": KEPT} if screen else {}
    model = HITS(**ROLES, **options).fit(with_matrix(patients, x))
    average, scores = model.average_effect().iloc[0], model.transform(x[:SCORED])
    covered = (scores["ite_lower"] <= effect[:SCORED]) & (effect[:SCORED] <= scores["ite_upper"])
    return {
        "average: bias": average.estimate - effect.mean(),
        "average: se": average.se,
        "average: coverage": average.lower <= effect.mean() <= average.upper,
        "patients: coverage": covered.mean(),
        "modifier's carriers: coverage": covered[effect[:SCORED] != 0.5].mean(),
    }


def run(cohorts: int) -> list[dict[str, Any]]:
    rows = []
    strong, weak = DESIGNS
    for design, modifier in ((strong, "one-sided"), (strong, "crossing"), (weak, "one-sided")):
        for screen in (True, False):
            draws = pd.DataFrame([measure(design, modifier, screen, s) for s in range(cohorts)])
            codes = f"{KEPT} screened" if screen else "the true ones"
            setting = {"design": f"{design}, {modifier} modifier", "codes": codes}
            rows.append(setting | {"cohorts": cohorts} | draws.mean().round(3).to_dict())
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    keep("screening", {"coverage": run(int(sys.argv[1]) if sys.argv[1:] else 100)})
