"""What each arm is worth to each patient, and the three passes that sum it for a rule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.histograms import histograms
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.nuisance.doubly_robust import ArmScores
from hits_spark.core.nuisance.support import Support
from hits_spark.features.reader import Patients
from hits_spark.policy.binning import Bins
from hits_spark.policy.search import Branch, leaves_of, sum_in_bins
from hits_spark.policy.valuing import LeafSums, leaf_numbers
from hits_spark.postestimation.nuisances import DoublyRobust

# A tree, and the features whose positions its branches give.
Searched = tuple[Branch | None, Sequence[Bins]]


@dataclass(frozen=True, eq=False)
class Benefits:
    """Runs on an executor."""

    scorer: DoublyRobust
    sign: int  # 1 if a higher outcome is better
    costs: Array  # by arm
    held_out: float
    support: Support | None
    handicap: float  # about the spread of the outcome

    def histograms(self, columns: Columns, varying: Array, patients: Patients) -> Totals:
        """Histograms of the patients who are learned from, of their weight and of their gains."""
        learning, gains = self._gains(patients)
        rows = patients.rows.where(learning)
        amounts = [np.ones(len(gains)), rows.sampling_weight, *gains.T]
        parts = histograms(rows.design, columns, varying, amounts)
        totals: Totals = {("histogram", position): part for position, part in enumerate(parts)}
        return totals | {"learning": len(gains), "squares": (gains**2).sum(axis=0)}

    def in_bins(self, features: Sequence[Sequence[Bins]], patients: Patients) -> Totals:
        """For each depth from 1, the tables of its `features`."""
        learning, gains = self._gains(patients)
        design = patients.rows.design[learning]
        totals: Totals = {}
        for depth, chosen in enumerate(features, 1):
            bins, widths = [each(design) for each in chosen], [each.width for each in chosen]
            totals |= {(depth, k): v for k, v in sum_in_bins(bins, widths, gains, depth).items()}
        return totals

    def in_leaves(self, trees: Sequence[Searched], patients: Patients) -> Totals:
        """For each tree, among the patients who are learned from and among the others."""
        scores, held_out = self.scorer(patients), patients.draws.uniform < self.held_out
        benefit, known = (
            self._benefit(patients, scores),
            scores.known,
        )
        unlikely = scores.clipped | self._lacking(patients)
        totals: Totals = {"clipped": int(unlikely.any(axis=1).sum())}
        for part, members in (("learning", ~held_out), ("held out", held_out)):
            rows = patients.rows.where(members)
            for position, (tree, features) in enumerate(trees if members.any() else ()):
                bins = [each(rows.design) for each in features] or [rows.arm]
                leaf = leaf_numbers(tree, features, bins)[:, None] == np.arange(leaves_of(tree))
                totals[part, position] = LeafSums.of(
                    leaf, benefit[members], known[members], rows.sampling_weight, rows.cluster
                )
        return totals

    def _benefit(self, patients: Patients, scores: ArmScores) -> Array:
        """For learning, an arm that has nobody like a patient is worse than the one they had."""
        benefit = self.sign * scores.scores - self.costs
        shunned = self._lacking(patients) & (patients.draws.uniform >= self.held_out)[:, None]
        return np.where(shunned, benefit[scores.received][:, None] - self.handicap, benefit)

    def _lacking(self, patients: Patients) -> Array:
        lacking = np.zeros((len(patients.draws.uniform), len(self.costs)), bool)
        if self.support is not None:
            for arm in range(len(self.costs)):
                lacking[:, arm] = self.support.gap_column(arm, patients.rows.design) >= 0
        return lacking

    def _gains(self, patients: Patients) -> tuple[Array, Array]:
        """Who is learned from; and for them, each later arm's weighted gain over the first."""
        learning = patients.draws.uniform >= self.held_out
        benefit = self._benefit(patients, self.scorer(patients))
        gains = (benefit[:, 1:] - benefit[:, :1]) * patients.rows.sampling_weight[:, None]
        return learning, gains[learning]
