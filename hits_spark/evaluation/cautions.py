"""What makes a table unfit to evaluate on, and what a reader should be told."""

from collections.abc import Iterator

import numpy as np

from hits_spark.api.fit_checks import FEW_CLUSTERS
from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.nuisance.doubly_robust import CLIP
from hits_spark.errors import HITSError
from hits_spark.evaluation.assignment import too_few

FEWEST_IN_AN_ARM = 10
FEWEST_IN_A_GROUP = 20
FEW_PATIENTS = 200


def require_held_out(model: HITSModel, counted: Totals, groups: int) -> None:
    if "arms" not in counted or counted["arms"].min() < FEWEST_IN_AN_ARM:
        raise too_few(model)
    if counted["arms"].sum() < FEWEST_IN_A_GROUP * groups:
        raise HITSError(
            f"{counted['arms'].sum()} held-out patients are too few for {groups} `groups`, which "
            f"need {FEWEST_IN_A_GROUP} each. Give more patients, or fewer `groups` or `folds`."
        )
    summary, arms = model.summary, (model.treated, model.control)
    if counted["arms"].tolist() == [summary.patients[arm] for arm in arms] and np.allclose(
        np.divide(*counted["outcomes"]), [summary.outcome_means[arm] for arm in arms], 1e-9, 0
    ):
        raise HITSError(
            "These are the patients that the model was fitted on, and it would look better than "
            "it is. Give a held-out table, or cross-fit with `folds`."
        )


def cautions_of(model: HITSModel, totals: Totals) -> Iterator[str]:
    patients, units = int(totals["arms"].sum()), totals["sums"].moments.count
    if left_out := totals["rows"] - patients:
        yield (
            f"{left_out:,} rows are left out: they are in neither arm, have no usable outcome or "
            "features, or are outside the row filter."
        )
    if totals["clipped"] > 0.01 * patients:
        yield (
            f"{totals['clipped']:,} patients have a propensity within {CLIP} of 0 or 1, where it "
            "is clipped. For them the evaluation rests on the model that it is meant to test."
        )
    if model.roles.cluster is not None and units < FEW_CLUSTERS:
        yield f"With fewer than {FEW_CLUSTERS} held-out clusters, intervals tend to be too short."
    if patients < FEW_PATIENTS:
        yield f"With fewer than {FEW_PATIENTS} held-out patients, the intervals are rough."
