"""What each option and output column means: for docstrings, flags and the manual alike.

Nothing heavy is imported here, since `hits --help` reads it.
"""

from hits_spark.descriptions.call_options import CALL_OPTIONS
from hits_spark.descriptions.study_options import STUDY_OPTIONS

OPTIONS = STUDY_OPTIONS | CALL_OPTIONS
