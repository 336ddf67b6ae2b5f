"""Clustering the features from X alone: exact relations first, then by average association."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._kernels.api import Kernels
from .._records import Lists, Merges
from .._runtime.progress import progress_bar
from .._samplers.columns import ColumnFacts, describe_columns
from .._samplers.encoded import Encoded
from .._samplers.layout import Layout
from .._samplers.regressions.stage import LinearMethod, fit_linear_stage
from .._samplers.relations import Relation, find_lookups
from .._settings import Settings
from .._tables.columns import Columns
from .._tables.schema import Feature, Schema
from .._types import Floats, Ints
from .association import Parts, associates, strongest_first
from .formulas import find_formulas
from .tree import Tree

# Weights are whole numbers, so that their sums do not depend on the order of adding.
_UNIT = 2.0**20
# The edges of a relation weigh so much more that no averaging puts another merge before theirs.
_NEARLY_EXACT, _EXACT = 2.0**100, 2.0**200
# Nearly exact relations join below this height. Clusters with less association than this are
# unrelated: they all join at height 1, since a group of some of them would mean nothing.
_MARGIN = 0.01
_FORMULA_ROWS = 500
# Searching all columns for linear relations costs as much as a sampler. Above this many, only
# those among a column's associates are found.
_MAX_SEARCHED = 4096


def cluster(train: Columns, schema: Schema, settings: Settings) -> Floats:
    """A SciPy linkage matrix over the features. A height is 1 less the mean association."""
    kernels, members = settings.kernels, Lists.of([f.columns for f in schema.features])
    columns = np.unique(members.items)
    if len(columns) < train.width:
        train = train.select(columns)
    facts = describe_columns(train, [schema.kinds[j] for j in columns], kernels)
    edges = np.zeros((2, 0), dtype=np.int64), np.zeros(0)
    if facts.is_used.any():
        edges = _column_edges(train, facts, settings)
    holders = Lists.gathered(
        np.searchsorted(columns, members.items), members.item_lists, len(columns)
    )
    graph = _feature_graph(*edges, holders, len(schema.features))
    return _linkage(kernels.average_linkage(*graph), len(schema.features))


def _column_edges(train: Columns, facts: ColumnFacts, settings: Settings) -> tuple[Ints, Floats]:
    """The two ends of each edge, and its weight. A pair may have several."""
    kernels, used = settings.kernels, np.flatnonzero(facts.is_used)
    with progress_bar(settings.progress, len(used), "Clustering", unit="column") as advance:
        graph = associates(Parts.of(train, facts, used, kernels), kernels, advance)
    graph.data = np.ceil(_UNIT * graph.data)
    edges = graph.tocoo()
    ends, weights = [used[np.array([edges.row, edges.col])]], [edges.data]

    is_number = sparse.diags_array(1.0 * facts.is_numeric[used])
    candidates = strongest_first(is_number @ graph @ is_number)
    values = train.thinned(_FORMULA_ROWS)[used].astype(float)
    for terms in find_formulas(values, candidates):
        if len(terms.columns):
            ends.append(used[np.array([terms.columns, terms.others])])
            nearly = _NEARLY_EXACT * graph[terms.columns, terms.others]
            weights.append(np.where(terms.is_exact, _EXACT, nearly))

    pairs = [(own, j) for own, *others in _exact_relations(train, facts, kernels) for j in others]
    ends.append(np.array(pairs, dtype=np.int64).reshape(-1, 2).T)
    return np.hstack(ends), np.concatenate([*weights, np.full(len(pairs), _EXACT)])


def _exact_relations(train: Columns, facts: ColumnFacts, kernels: Kernels) -> Sequence[Relation]:
    """Those that the sampler would find."""
    if facts.is_used.sum() > _MAX_SEARCHED:
        return find_lookups(train, facts, kernels)
    encoded = Encoded.described(train, facts, kernels)
    layout = Layout.of([Feature("", (j,)) for j in range(train.width)], seed=0)
    stage = fit_linear_stage(encoded.products, encoded.design, layout, LinearMethod.SPARSE, kernels)
    return [*encoded.lookups, *((j, *others.tolist()) for j, others in stage.redundant.items())]


def _feature_graph(ends: Ints, weights: Floats, holders: Lists, count: int) -> tuple[Lists, Floats]:
    """Two features have the heaviest edge between their columns. `holders` gives the features
    of each column; those that share one count as wholly associated."""
    shared = np.flatnonzero(holders.sizes > 1)
    ends = np.hstack([ends, ends[::-1], [shared, shared]])
    weights = np.concatenate([weights, weights, np.full(len(shared), _UNIT)])
    for side in range(2):
        found = holders.take(ends[side])
        ends, weights = ends[:, found.item_lists], weights[found.item_lists]
        ends[side] = found.items
    order = np.argsort(-weights, kind="stable")
    order = order[ends[0, order] != ends[1, order]]
    heaviest = order[np.unique(ends[0, order] * count + ends[1, order], return_index=True)[1]]
    return Lists.gathered(ends[0, heaviest], ends[1, heaviest], count), weights[heaviest]


def _linkage(merges: Merges, count: int) -> Floats:
    means = merges.similarity / _UNIT
    heights = np.select(
        [means > _NEARLY_EXACT, means > 1],
        [0.0, _MARGIN * (1 - means / _NEARLY_EXACT)],
        _MARGIN + (1 - _MARGIN) * (1 - means),
    )
    is_related = means >= _MARGIN
    rows = np.column_stack([merges.left, merges.right, heights])[is_related].tolist()
    is_joined = np.isin(np.arange(count + len(rows)), np.reshape(rows, (-1, 3))[:, :2])
    # In pairs, or the tree would be too deep for SciPy to draw.
    roots = deque(np.flatnonzero(~is_joined).tolist())
    while len(roots) > 1:
        rows.append([roots.popleft(), roots.popleft(), 1.0])
        roots.append(count + len(rows) - 1)
    linkage = np.reshape(rows, (-1, 3))
    return np.column_stack([linkage, Tree.of(linkage).sizes[count:]])
