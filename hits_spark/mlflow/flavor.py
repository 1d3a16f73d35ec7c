"""The MLflow flavor: a saved model, the package's code, and a pyfunc over the two."""

import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import mlflow
import pandas as pd
import yaml
from mlflow.models import Model, ModelSignature
from mlflow.types import schema as types

from hits_spark.api.model import HITSModel
from hits_spark.diagnostics.privacy import warn_of_few_carriers
from hits_spark.engines import is_spark
from hits_spark.errors import HITSError
from hits_spark.files.atomic import staged_folder
from hits_spark.options.docstrings import documented
from hits_spark.tables.labels import loose, name_matches
from hits_spark.tables.schema import Dispensable
from hits_spark.version import __version__

FLAVOR_NAME = "hits_spark"
DATA = "data"

_REQUIRED = ("numba", "numpy", "pandas", "pyarrow", "scikit-learn", "scipy", "threadpoolctl")


@documented(mlflow_model="MLflow's description to add the flavor to (default: a new one)")
def save_model(
    model: HITSModel,
    path: str | os.PathLike[str],
    *,
    signature: ModelSignature | None = None,
    allow_rows: bool = False,
    mlflow_model: Model | None = None,
) -> None:
    """Write an MLflow model folder, with no pickle and no input example."""
    require_no_rows(model, allow_rows)
    warn_of_few_carriers(model)
    description = mlflow_model or Model()
    description.signature = signature or signature_of(model, _scores_of_nobody(model))
    description.add_flavor(FLAVOR_NAME, data=DATA, version=__version__)
    mlflow.pyfunc.add_to_model(
        description,
        loader_module=__name__,
        data=DATA,
        code="code",
        conda_env="conda.yaml",
        python_env="python_env.yaml",
    )
    with staged_folder(Path(path), overwrite=False) as folder:
        model.save(folder / DATA)
        # The code travels with the model, as no package index need have this version of it.
        _copy_code(resources.files("hits_spark"), folder / "code" / "hits_spark")
        _write_environment(folder)
        description.save(str(folder / "MLmodel"))


def require_no_rows(model: HITSModel, allow_rows: bool) -> None:
    if model.estimator.keep_rows and not allow_rows:
        raise HITSError(
            "This model holds patients' rows (keep_rows=True). If the MLflow store is guarded as "
            "the data are, pass allow_rows=True."
        )


@dataclass(frozen=True)
class Predictor:
    """The pyfunc: a row for each patient, of only the columns that `transform` adds."""

    model: HITSModel

    def predict(self, patients: Any, params: Mapping[str, Any] | None = None) -> Any:
        """A Spark frame keeps its features too, since its rows have no order to match by."""
        score: Any = self.model.transform if self.model.arms[1:] else self.model.expected_outcome
        scores = score(patients, **(params or {}))
        return scores if is_spark(patients) else scores.iloc[:, patients.shape[1] :]

    def get_raw_model(self) -> HITSModel:
        return self.model


def _scores_of_nobody(model: HITSModel) -> pd.DataFrame:
    names = [str(name) for names in model.encoding.inputs.values() for name in names]
    return Predictor(model).predict(pd.DataFrame(columns=names))


def _load_pyfunc(data_path: str) -> Predictor:
    # Otherwise MLflow answers a missing column by printing the rows that it was given.
    os.environ.setdefault("MLFLOW_DISABLE_SCHEMA_DETAILS", "true")
    return Predictor(HITSModel.load(data_path))


def _copy_code(source: Traversable, target: Path) -> None:
    """Not `shutil.copytree`: under spark-submit the package is inside a zip."""
    target.mkdir(parents=True)
    for entry in source.iterdir():
        if entry.is_file():
            (target / entry.name).write_bytes(entry.read_bytes())
        elif entry.name != "__pycache__":
            _copy_code(entry, target / entry.name)


def _write_environment(folder: Path) -> None:
    pinned = [f"{name}=={metadata.version(name).partition('+')[0]}" for name in _REQUIRED]
    requirements = [f"mlflow=={mlflow.__version__}", *pinned]
    python = platform.python_version()
    environments = {
        "python_env.yaml": {
            "python": python,
            "build_dependencies": ["pip", "setuptools", "wheel"],
            "dependencies": ["-r requirements.txt"],
        },
        "conda.yaml": {
            "name": "hits",
            "channels": ["conda-forge"],
            "dependencies": [f"python={python}", "pip", {"pip": requirements}],
        },
    }
    (folder / "requirements.txt").write_text("\n".join(requirements) + "\n")
    for name, environment in environments.items():
        (folder / name).write_text(yaml.safe_dump(environment))


def signature_of(model: HITSModel, scores: pd.DataFrame) -> ModelSignature:
    """`scores` has the columns that the pyfunc returns."""
    forms = {name: form for form, names in model.encoding.inputs.items() for name in names}
    inputs = [
        types.ColSpec(
            _input_type(model, forms.get(name, "labels"), name),
            str(name),
            required=name in forms and not isinstance(name, Dispensable),
        )
        for name in _in_the_users_order(list(forms), model.estimator.features or ())
    ]
    outputs = [
        types.ColSpec("double" if dtype.kind == "f" else "string", name)
        for name, dtype in scores.dtypes.items()
    ]
    params = [types.ParamSpec("alpha", "double", 0.05)]
    if len(model.arms) > 1:
        params.append(types.ParamSpec("margin", "double", 0.0))
        params.append(types.ParamSpec("pooled", "boolean", False))
    return ModelSignature(
        types.Schema(inputs),
        types.Schema(outputs),
        types.ParamSchema(params),
    )


def _in_the_users_order(used: list[str], features: Sequence[str]) -> list[str]:
    """`spark_udf` matches columns by position, so even a dropped feature keeps its place."""
    spellings = {loose(name): name for name in used} | {name: name for name in used}
    ordered: list[str] = []
    for feature in features:
        if named := spellings.get(feature) or spellings.get(loose(feature)):
            ordered.append(named)
        elif {"*", "?"} & set(feature):
            ordered += [name for name in used if name_matches(feature, name)]
        else:
            ordered.append(feature)
    return list(dict.fromkeys([*ordered, *used]))


def _input_type(model: HITSModel, form: str, name: str) -> Any:
    # The model reads cells itself. MLflow's `double` refuses integers and booleans, its `long`
    # refuses missing values, and its errors print the patients.
    if hasattr(types, "AnyType"):
        return types.AnyType()
    if form != "vectors":
        return "double" if form == "numbers" else "string"
    block = next(block for block in model.encoding.blocks if block.column == name)
    container = types.Map if getattr(block, "layout", None) == "codes" else types.Array
    return container(types.DataType.double)
