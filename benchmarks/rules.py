"""How near `learn_rule` comes to the best rule, and how often it splits for nothing.

python -m benchmarks.rules
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import keep
from hits_spark import HITS, HITSWarning
from hits_spark.policy import learn_rule
from hits_spark.policy.questions import questions_in

NEW_PATIENTS = 20_000


@dataclass(frozen=True)
class Design:
    """Confounded, with a curved outcome and noise of standard deviation 1."""

    name: str
    effect: Callable[[np.ndarray], np.ndarray]
    patients: int = 8000
    columns: int = 30
    depth: int = 2
    replications: int = 15

    def draw(self, rng: np.random.Generator, patients: int) -> tuple[pd.DataFrame, np.ndarray]:
        x = rng.standard_normal((patients, self.columns))
        treated, effect = rng.random(patients) < expit(0.5 * x[:, 2]), self.effect(x)
        y = x[:, 2] + 0.5 * np.abs(x[:, 3]) + treated * effect + rng.standard_normal(patients)
        return pd.DataFrame(x).add_prefix("x").assign(arm=1 * treated, y=y), effect


def corner(size: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.where((x[:, 0] > -0.3) & (x[:, 1] < 0.6), size, -size)


TRUE_RULES = [
    Design("+1 or -1, by two thresholds", corner(1)),
    Design("+0.5 or -0.5", corner(0.5)),
    Design("+0.5 or -0.5", corner(0.5), depth=3, replications=5),
    Design("+0.25 or -0.25", corner(0.25)),
    Design("+0.5 or -0.5, by whether two signs agree", lambda x: np.sign(x[:, 0] * x[:, 1]) / 2),
    Design("0.5 (x0 + x1), which no tree can match", lambda x: (x[:, 0] + x[:, 1]) / 2),
]
CONSTANT = [
    Design("0", lambda x: 0 * x[:, 0], replications=40),
    Design("0.1", lambda x: 0 * x[:, 0] + 0.1, replications=20),
    Design("0", lambda x: 0 * x[:, 0], patients=1000, columns=10, replications=100),
    Design("0", lambda x: 0 * x[:, 0], patients=1000, columns=6, depth=3, replications=50),
]


def trial(design: Design, seed: int) -> dict[str, float]:
    """Gains are over the better single arm, and are known exactly for new patients."""
    rng = np.random.default_rng([design.patients, seed])
    cohort, _ = design.draw(rng, design.patients)
    rule = learn_rule(HITS(treatment="arm", outcome="y").fit(cohort), cohort, design.depth)
    patients, effect = design.draw(rng, NEW_PATIENTS)
    value = (effect * (rule.transform(patients)["rule"] == "1")).mean()
    one_arm, best = max(effect.mean(), 0), effect.clip(0).mean()
    return {
        "share_of_best_gain": (value - one_arm) / (best - one_arm) if best > one_arm else np.nan,
        "splits": bool(questions_in(rule.tree)),
        "value_covers": rule.gains["0"].lower <= value <= rule.gains["0"].upper,
    }


def summarised(design: Design, measures: list[str]) -> dict[str, object]:
    trials = pd.DataFrame([trial(design, seed) for seed in range(design.replications)])
    sizes = {
        name: getattr(design, name) for name in ("patients", "columns", "depth", "replications")
    }
    figures = trials.mean().to_dict() | {"worst": trials["share_of_best_gain"].min()}
    return {"effect": design.name, **sizes, **{name: round(figures[name], 3) for name in measures}}


if __name__ == "__main__":
    warnings.simplefilter("ignore", HITSWarning)
    gains = [
        summarised(each, ["share_of_best_gain", "worst", "value_covers"]) for each in TRUE_RULES
    ]
    keep("rules", {"gain": gains, "constant": [summarised(each, ["splits"]) for each in CONSTANT]})
