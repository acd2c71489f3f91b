"""Features Annealed Independence Rules (Fan & Fan 2008), out of core on Dask.

The public names are those listed here, and those of `fair_dask.paper` and `fair_dask.plots`. Each is
imported when first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fair_dask._version import __version__
from fair_dask.errors import ClusterError, DamagedDataError, InputError

if TYPE_CHECKING:
    from fair_dask.cluster import TLSFiles, connect
    from fair_dask.data.ingest import ingest
    from fair_dask.data.opening import open_dataset
    from fair_dask.estimators.classifiers import FAIRClassifier, NearestShrunkenCentroids
    from fair_dask.evaluation.archive import load_evaluation
    from fair_dask.evaluation.results import Evaluation
    from fair_dask.evaluation.run import evaluate
    from fair_dask.model.fitting import class_statistics, fit
    from fair_dask.model.folder import load_model
    from fair_dask.model.model import Model
    from fair_dask.paper.simulation import simulate

_HOMES = {
    "Evaluation": "evaluation.results",
    "FAIRClassifier": "estimators.classifiers",
    "Model": "model.model",
    "NearestShrunkenCentroids": "estimators.classifiers",
    "TLSFiles": "cluster",
    "class_statistics": "model.fitting",
    "connect": "cluster",
    "evaluate": "evaluation.run",
    "fit": "model.fitting",
    "ingest": "data.ingest",
    "load_evaluation": "evaluation.archive",
    "load_model": "model.folder",
    "open_dataset": "data.opening",
    "simulate": "paper.simulation",
}

__all__ = [
    "ClusterError",
    "DamagedDataError",
    "Evaluation",
    "FAIRClassifier",
    "InputError",
    "Model",
    "NearestShrunkenCentroids",
    "TLSFiles",
    "__version__",
    "class_statistics",
    "connect",
    "evaluate",
    "fit",
    "ingest",
    "load_evaluation",
    "load_model",
    "open_dataset",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in ("paper", "plots"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
