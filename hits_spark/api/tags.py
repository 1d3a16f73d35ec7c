"""The tag under which each record is saved. A tag never changes, whatever its class is called."""

from collections.abc import Mapping
from typing import TypeAlias

from hits_spark.api.summary import Summary
from hits_spark.cohorts.built import Recruitment
from hits_spark.cohorts.definition import Definition
from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.basis.terms import Factor, Term
from hits_spark.core.constants import Constants
from hits_spark.core.estimators.fit import CovarianceRows, Fit
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.core.estimators.population import Population
from hits_spark.core.nuisance.support import Gap, Support
from hits_spark.core.projection.ladder import Relaxation
from hits_spark.core.regression.arm import Arm
from hits_spark.core.settings import Settings
from hits_spark.features.encoding import Category, Encoding, Numbers
from hits_spark.features.roles import Roles
from hits_spark.features.rules import Rules

Tags: TypeAlias = Mapping[str, type]

# A class that saves itself lies above this module, and hands `storage` its own tag.
PARTS: Tags = {
    "Arm": Arm,
    "Category": Category,
    "Columns": Columns,
    "Constants": Constants,
    "CovarianceRows": CovarianceRows,
    "Definition": Definition,
    "Encoding": Encoding,
    "Factor": Factor,
    "Gap": Gap,
    "Moments": Moments,
    "Numbers": Numbers,
    "Population": Population,
    "Posterior": Posterior,
    "Recruitment": Recruitment,
    "Relaxation": Relaxation,
    "Roles": Roles,
    "Rules": Rules,
    "Settings": Settings,
    "Study": Fit,
    "Summary": Summary,
    "Support": Support,
    "Term": Term,
}
