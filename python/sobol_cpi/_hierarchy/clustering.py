"""Clustering the features from X alone: exact relations first, then by average association."""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from .. import _native
from .._data.association import Parts, associates, strongest_first
from .._data.columns import Columns
from .._data.facts import ColumnFacts, describe_columns
from .._data.schema import Feature, Schema
from .._runtime.parallel import Settings
from .._runtime.progress import progress_bar
from .._sampling.fit import Encoded
from .._sampling.layout import Layout
from .._sampling.regressions.stage import LinearMethod, fit_linear_stage
from .._sampling.relations import Relation, find_lookups
from .._types import Array, Floats, Ints, Lists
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
    """Cluster the features into a SciPy linkage matrix. A height is 1 less the mean association."""
    members = Lists.of([f.columns for f in schema.features])
    columns = np.unique(members.items)
    if len(columns) < train.width:
        train = train.select(columns)
    facts = describe_columns(train, [schema.kinds[j] for j in columns])
    edges = np.zeros((2, 0), dtype=np.int64), np.zeros(0)
    if facts.is_used.any():
        edges = _column_edges(train, facts, settings)
    holders = Lists.gathered(
        np.searchsorted(columns, members.items), members.item_lists, len(columns)
    )
    graph = _feature_graph(*edges, holders, len(schema.features))
    return _linkage(_native.average_linkage(*graph), len(schema.features))


def _column_edges(train: Columns, facts: ColumnFacts, settings: Settings) -> tuple[Ints, Floats]:
    """Link the related columns. Returns the two ends of each edge, and its weight."""
    used = np.flatnonzero(facts.is_used)
    with progress_bar(settings.progress, len(used), "Clustering", unit="column") as advance:
        graph = associates(Parts.of(train, facts, used), advance)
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

    pairs = [(own, j) for own, *others in _exact_relations(train, facts) for j in others]
    ends.append(np.array(pairs, dtype=np.int64).reshape(-1, 2).T)
    return np.hstack(ends), np.concatenate([*weights, np.full(len(pairs), _EXACT)])


def _exact_relations(train: Columns, facts: ColumnFacts) -> Sequence[Relation]:
    """Find the exact relations that the sampler would find."""
    if facts.is_used.sum() > _MAX_SEARCHED:
        return find_lookups(train, facts)
    encoded = Encoded.from_facts(train, facts)
    layout = Layout.of([Feature("", (j,)) for j in range(train.width)], seed=0)
    stage = fit_linear_stage(encoded.products, encoded.design, layout, LinearMethod.SPARSE)
    return [*encoded.lookups, *((j, *one.columns.tolist()) for j, one in stage.redundant.items())]


def _feature_graph(ends: Ints, weights: Floats, holders: Lists, count: int) -> tuple[Lists, Floats]:
    """Link two features by the heaviest edge between their columns.

    `holders` lists the features that hold each column. Those that share one are wholly associated.
    """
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


def _linkage(merges: Mapping[str, Array], count: int) -> Floats:
    means = merges["similarity"] / _UNIT
    heights = np.select(
        [means > _NEARLY_EXACT, means > 1],
        [0.0, _MARGIN * (1 - means / _NEARLY_EXACT)],
        _MARGIN + (1 - _MARGIN) * (1 - means),
    )
    is_related = means >= _MARGIN
    rows = np.column_stack([merges["left"], merges["right"], heights])[is_related].tolist()
    is_joined = np.isin(np.arange(count + len(rows)), np.reshape(rows, (-1, 3))[:, :2])
    # In pairs, or the tree would be too deep for SciPy to draw.
    roots = deque(np.flatnonzero(~is_joined).tolist())
    while len(roots) > 1:
        rows.append([roots.popleft(), roots.popleft(), 1.0])
        roots.append(count + len(rows) - 1)
    linkage = np.reshape(rows, (-1, 3))
    return np.column_stack([linkage, Tree.of(linkage).sizes[count:]])
