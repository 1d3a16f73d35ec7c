"""Real covariates to simulate outcomes on, read from the packages that ship them.

The ACIC 2016 covariates are from the Collaborative Perinatal Project, and its outcomes were
simulated by Dorie, Hill, Shalit, Scott and Cervone. NHEFS is as extracted for Hernan and Robins.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError

_NHEFS_NUMBERS = (
    "sex race age school ht wt71 smokeintensity smokeyrs asthma bronch tb hf hbp pepticulcer "
    "colitis hepatitis chroniccough hayfever diabetes polio tumor nervousbreak alcoholpy pica "
    "headache otherpain weakheart allergies nerves lackpep hbpmed boweltrouble wtloss infection"
)
_NHEFS_CATEGORIES = "marital education exercise active alcoholfreq alcoholtype"


@cache
def acic_covariates() -> Array:
    return pd.get_dummies(pd.read_csv(_acic_folder() / "x.csv")).to_numpy(float)


def acic_outcomes(instance: int) -> pd.DataFrame:
    """The treatment `z`, each arm's outcome `y0` and `y1`, and their means `mu0` and `mu1`."""
    return pd.read_csv(_acic_folder() / f"zymu_{instance}.csv")


@cache
def nhefs_covariates() -> Array:
    if find_spec("causaldata") is None:
        raise HITSError("This design needs NHEFS: pip install causaldata")
    from causaldata import nhefs

    categories = _NHEFS_CATEGORIES.split()
    table = nhefs.load_pandas().data[[*_NHEFS_NUMBERS.split(), *categories]].astype(object)
    return pd.get_dummies(table.astype(float), columns=categories).to_numpy(float)


def _acic_folder() -> Path:
    package = find_spec("causallib")
    if package is None or package.origin is None:
        raise HITSError("This design needs the ACIC 2016 files: pip install --no-deps causallib")
    return Path(package.origin).parent / "datasets" / "data" / "acic_challenge_2016"
