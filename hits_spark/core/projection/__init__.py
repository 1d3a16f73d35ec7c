"""The projection direction of each loading. docs/explanation/solver.md explains the algorithm."""

from hits_spark.core.projection.bounded import project_bounded
from hits_spark.core.projection.projector import Projector, project
from hits_spark.core.projection.results import Projection

__all__ = ["Projection", "Projector", "project", "project_bounded"]
