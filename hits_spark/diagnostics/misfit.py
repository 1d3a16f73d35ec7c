"""The test for lack of fit, on a model's compared arms."""

from hits_spark.api.model import HITSModel
from hits_spark.core.arrays import Array
from hits_spark.core.inference.lack_of_fit import LEVEL, MATERIAL, Misfit, TermTests

__all__ = ["LEVEL", "MATERIAL", "Misfit", "MisfitCheck"]


class MisfitCheck(TermTests):
    @classmethod
    def of(cls, model: HITSModel, hidden: Array) -> TermTests:
        """No term is built from a `hidden` column, since the worst one is named."""
        arms = model.compared if model.arms[1:] else [0]
        return cls.of_fit(model.fitted, arms, model.encoding.names, hidden)
