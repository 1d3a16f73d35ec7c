"""The chance of the treated arm: known for all, in a column, or from a penalised logistic fit."""

from dataclasses import dataclass

from hits_spark.api.model import HITSModel
from hits_spark.core.arrays import Array
from hits_spark.core.family import FAMILIES
from hits_spark.core.nuisance.propensity import fit_propensity
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.postestimation.eligible import EligibleCohort, EligibleReader
from hits_spark.postestimation.known_propensity import KnownPropensity
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes


@dataclass(frozen=True, eq=False)
class Fitted:
    encoding: Encoding
    predictor: LinearPredictor

    @classmethod
    def of(cls, model: HITSModel, passes: Passes) -> "Fitted":
        """On the evaluated table itself. It sees no outcome, so it cannot flatter the model."""
        cohort = TableCohort(passes, RowReader(model.roles, model.encoding))
        if (log_odds := fit_propensity(cohort, model.compared)) is None:
            raise too_few(model)
        return cls(model.encoding, log_odds)

    @property
    def inputs(self) -> dict[str, list[str]]:
        return self.encoding.inputs

    def __call__(self, batch: Batch) -> Array:
        return FAMILIES["binomial"].mean(self.predictor(self.encoding.encode(batch).design))


Assignment = KnownPropensity | Fitted


def assignment_of(
    model: HITSModel, passes: Passes, known: KnownPropensity | None
) -> tuple[Assignment, list[str]]:
    """With what a reader should be told of it."""
    if known is None:
        return Fitted.of(model, passes), []
    reader = EligibleReader(model.roles, model.encoding, model.fitted.columns, with_folds=False)
    return known, known.doubts(EligibleCohort(passes, reader, [known.inputs]), model.compared)


def too_few(model: HITSModel) -> HITSError:
    return HITSError(
        f"Too few usable patients of arm {model.treated!r} or {model.control!r} are left to "
        f"evaluate on. Check {model.roles.treatment!r} and {model.roles.outcome!r}, or give more."
    )
