"""The statistics: arrays in, arrays out."""

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.projection import Projection, Projector, project

__all__ = ["Moments", "Projection", "Projector", "project"]
