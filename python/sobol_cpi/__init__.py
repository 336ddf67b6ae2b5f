"""Which features matter to a model given all the others, by how much, and with valid p-values."""

from importlib.metadata import version as _version

from . import datasets, reference
from ._api.compare import compare, plot_comparison
from ._api.conditional import CPI, PFI, SobolCPI, conditional_importance
from ._api.cross import cross_importance
from ._api.explain import explain
from ._api.hierarchical import HierarchicalCPI, hierarchical_importance
from ._api.loco import LOCO
from ._api.pruner import SobolPruner
from ._api.selector import SobolSelector
from ._results.comparison import Comparison
from ._results.explanation import Explanation
from ._results.hierarchy import HierarchyResult
from ._results.result import ImportanceResult
from ._sampling.user import Sampler

__version__ = _version("sobol-cpi")

__all__ = [
    "CPI",
    "LOCO",
    "PFI",
    "Comparison",
    "Explanation",
    "HierarchicalCPI",
    "HierarchyResult",
    "ImportanceResult",
    "Sampler",
    "SobolCPI",
    "SobolPruner",
    "SobolSelector",
    "compare",
    "conditional_importance",
    "cross_importance",
    "datasets",
    "explain",
    "hierarchical_importance",
    "plot_comparison",
    "reference",
]
