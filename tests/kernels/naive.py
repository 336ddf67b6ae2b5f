"""Naive numpy versions of the Rust kernels that `sobol_cpi.reference` does not have."""

from itertools import combinations, pairwise

import numpy as np
from sobol_cpi._data.sparse_columns import cell_hashes, summarise_entries
from sobol_cpi._models.shortcuts.stages.network import activated
from sobol_cpi._types import Lists

_MIN_EVIDENCE, _TOLERANCE = 20, 100
_COLLINEAR = 1e-8
_BLOCK = 256


def pack(values, is_single):
    """A copy with each column contiguous, in single or double precision."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32 if is_single else float, order="C")


def standardise(values, terms):
    """Terms by rows, from `values`, which are columns by rows."""
    return standard_scores(values[terms.columns].T, terms).T


def standard_scores(cells, terms):
    """The last axis of `cells` has an entry for each term. A missing number becomes 0."""
    holds = (cells == terms.levels) | (np.isnan(cells) & np.isnan(terms.levels))
    scores = (np.where(terms.is_indicator, holds, cells) - terms.centre) / terms.scale
    return np.where(np.isnan(scores), 0.0, scores)


def hash_rows(values, columns):
    """From these `columns` of `values`, which are columns by rows."""
    words = values[columns].astype(float, order="C").view(np.uint64)
    return cell_hashes(words, columns[:, None]).sum(axis=0)


def mixed(values):
    """SplitMix64, as in rust/random.rs."""
    z = values + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def words(values):
    """Map floats to integers in the same order. All NaNs are equal, and come last."""
    bits = (np.asarray(values, dtype=float) + 0.0).view(np.uint64)
    rising = np.where(values < 0, ~bits, bits | np.uint64(1 << 63))
    return np.where(np.isnan(values), ~np.uint64(0), rising)


def count_levels(values):
    """The distinct values of each row of `values`, with their counts and first places."""
    found = [np.unique(words(column), return_index=True, return_counts=True) for column in values]
    first_rows = Lists.of([first for _, first, _ in found])
    counts = Lists.of([counts for _, _, counts in found]).items
    distinct = values[first_rows.item_lists, first_rows.items].astype(float)
    return {
        "offsets": first_rows.offsets,
        "values": distinct,
        "counts": counts,
        "first_rows": first_rows.items,
    }


def level_codes(values, listed):
    """Each value's first position in its row's list, or -1. A missing value matches NaN."""
    codes = np.full(values.shape, -1.0)
    for row, column in enumerate(words(values)):
        for code, word in reversed(list(enumerate(words(listed.get(row))))):
            codes[row, column == word] = code
    return codes


def snap(draws, snapped, held, known):
    """Move the `draws` of each of `snapped` to the nearest value that it may take.

    Those are its row of `held`, and the values in its list of `known` that lie between them.
    """
    for place, column in enumerate(snapped):
        support = np.unique(held[place][~np.isnan(held[place])]).astype(float)
        others = known.get(place)
        if not len(support):
            continue
        support = np.union1d(support, others[(others > support[0]) & (others < support[-1])])
        # Just off the midpoint, where sums of whole numbers land and rounding would decide.
        bounds = support[:-1] + np.diff(support) * (0.5 + 1e-7)
        np.copyto(
            draws[column],
            support[np.searchsorted(bounds, draws[column])],
            where=~np.isnan(draws[column]),
        )


def hidden_moves(layer, units, values, offsets, draws):
    """The change of the outputs, as features by rows by draws by outputs.

    `units` are the inputs of the units, rows by units. The other arguments are as in
    `linear_scores`, and `layer.slopes` has a row for each of the features' columns.
    """

    def outputs(units):
        return activated(units, layer.activation, layer.degree) @ layer.weights.T

    moves, own = [], np.asarray(values, dtype=float)[:, None]
    for start, stop in pairwise(offsets):
        new, old = draws[start:stop], own[start:stop]
        shifts = np.einsum("cdr,cu->rdu", new - old, layer.slopes[start:stop])
        bends = layer.curvature * ((new - old) * (new + old)).sum(axis=0).T
        moved = outputs(units[:, None] + shifts + bends[..., None]) - outputs(1.0 * units)[:, None]
        moves.append(np.where((new != old).any(axis=0).T[..., None], moved, 0.0))
    return np.array(moves)


def average_linkage(neighbours, weights):
    """Merge the most similar pair, the first of equals, until no edge is left. Each edge is listed
    at both ends, with a positive weight. A new cluster takes the next free number."""
    nodes = len(neighbours.sizes)
    sums: list[dict[int, float]] = [{} for _ in range(nodes)]
    ends = neighbours.item_lists.tolist(), neighbours.items.tolist()
    for node, other, weight in zip(*ends, np.asarray(weights, float).tolist(), strict=True):
        sums[node][other] = weight
    sizes, merges = [1] * nodes, []

    def nearest(cluster):
        pairs = sums[cluster].items()
        means = ((-total / (sizes[cluster] * sizes[j]), cluster, j) for j, total in pairs)
        return min(means, default=(0.0, cluster, cluster))

    best = {node: nearest(node) for node in range(nodes)}
    while (first := min(best.values(), default=(0.0, 0, 0)))[0] < 0:
        _, left, right = first
        merges.append((left, right, -first[0]))
        joined = len(sizes)
        sizes.append(sizes[left] + sizes[right])
        sums.append({})
        for other in {*sums[left], *sums[right]} - {left, right}:
            total = sums[other].pop(left, 0.0) + sums[other].pop(right, 0.0)
            sums[other][joined] = sums[joined][other] = total
            if best[other][2] in (left, right):
                best[other] = nearest(other)
        del best[left], best[right]
        best[joined] = nearest(joined)
    columns = np.reshape(merges, (-1, 3)).T
    return dict(zip(("left", "right", "similarity"), columns, strict=True))


def find_lookups(values, keys, paired, groups):
    """The rows of `values` that are a function of one of `keys`, or else of two of the first
    `paired`: with few exceptions, they agree with most entries that have the same keys."""
    table = words(values)
    distinct = np.sort(np.unique(table, axis=1, return_index=True)[1])
    table, groups = table[:, distinct], groups[distinct]
    cells = [_heads(table[key]) for key in keys]

    def follows(column, heads):
        repeats = heads != np.arange(len(heads))
        telling = repeats & (2 * (column == column[:, None]).sum(axis=0) <= len(column))
        witnesses = np.c_[heads, groups][telling & (groups != groups[heads])]
        if 2 * repeats.sum() < len(heads) or len(np.unique(witnesses, axis=0)) < _MIN_EVIDENCE:
            return False
        agreeing = (np.unique(column[heads == one], return_counts=True)[1] for one in set(heads))
        return (len(column) - sum(map(max, agreeing))) * _TOLERANCE <= telling.sum()

    def search(heads, own, candidates):
        return [(j, *own) for j in candidates if j not in own and follows(table[j], heads)]

    found = []
    for key, heads in zip(keys, cells, strict=True):
        found += search(heads, (key, -1), range(len(table)))
    rest = sorted(set(range(len(table))) - {column for column, _, _ in found})
    for a, b in combinations(range(paired), 2):
        found += search(_heads(cells[a] * len(cells[a]) + cells[b]), (keys[a], keys[b]), rest)
    return dict(zip(("columns", "keys", "second_keys"), np.reshape(found, (-1, 3)).T, strict=True))


def _heads(cells):
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    return first[inverse]


def out_of_fold(design, targets, supports, folds):
    """Predict each fold of each target from an intercept and its support, fitted on the others.

    `design` is standardised. A term that the earlier ones explain is left out of
    that fold's fit, and an empty support predicts 0.
    """
    rows = design.rows
    predicted = np.zeros((len(targets), rows))
    for place in np.flatnonzero(supports.sizes).tolist():
        terms = np.vstack([np.ones(rows), design.expanded(supports.get(place))])
        (target,) = design.expanded(targets[[place]])
        for fold in np.unique(folds):
            train = terms[:, folds != fold]
            gram = train @ train.T
            kept = _independent(gram, _COLLINEAR * rows)
            right = train[kept] @ target[folds != fold]
            slopes = np.linalg.solve(gram[np.ix_(kept, kept)], right)
            predicted[place, folds == fold] = slopes @ terms[np.ix_(kept, folds == fold)]
    return predicted


def _independent(gram, least):
    kept = []
    for term in range(len(gram)):
        if gram[term, term] > least:
            kept.append(term)
            gram = gram - np.outer(gram[term], gram[term]) / gram[term, term]
    return np.array(kept, dtype=np.int64)


def sketch(design, words):
    """Vectors by `words`: each block's upper half, after flips and a Hadamard transform."""
    values, bits = design.expanded(), 64 * words
    is_flipped = mixed(np.arange(design.rows, dtype=np.uint64)) % np.uint64(2) == 1
    values, cells = np.where(is_flipped, -values, values), np.zeros((len(values), bits), np.float32)
    for start in range(0, design.rows, bits):
        run = values[:, start : start + bits]
        cells[:, : run.shape[1]] += run
    for _ in range(bits.bit_length() - 1):
        even, odd = cells[:, ::2], cells[:, 1::2]
        cells = np.hstack([even + odd, even - odd])
    order = np.argsort(cells.reshape(-1, _BLOCK), axis=1, kind="stable")
    is_upper = np.argsort(order, axis=1) >= _BLOCK // 2
    return np.packbits(is_upper.reshape(cells.shape), axis=1, bitorder="little").view("<u8")


def most_alike(sketches, targets, is_hidden, count):
    """For each target, the `count` sketches that agree or disagree with its own most.

    Each has half its bits set. Of equals the earlier comes first, and those that `is_hidden` marks
    count as unrelated.
    """
    bits = np.unpackbits(np.ascontiguousarray(sketches).view(np.uint8), axis=1).astype(np.float32)
    strengths = np.abs(bits[targets] @ bits.T - bits.shape[1] / 4) * ~is_hidden
    return np.argsort(-strengths, axis=1, kind="stable")[:, :count]


def listed_products(design, targets, others):
    """The mean product of each target with each vector in its row of `others`."""
    own = design.expanded(targets).astype(float)
    sums = [design.expanded(listed) @ one for listed, one in zip(others, own, strict=True)]
    return np.array(sums) / design.rows


def summarise(values):
    columns, rows = np.nonzero(values)
    return summarise_entries(columns, values[columns, rows], values.shape, absent=0.0)._asdict()


def lasso_candidates(neighbours, second_ring, followed, own):
    lists = [
        sorted({*near, *second_ring[near[:followed]].ravel()} - set(own.get(feature)))
        for near, feature in zip(neighbours, own.item_lists, strict=True)
    ]
    return Lists.of(lists)._asdict()


def best_inputs(columns, scores, own, limits):
    lists = []
    for feature, limit in enumerate(limits):
        scored = zip(
            -columns._replace(items=scores).get(feature), columns.get(feature), strict=True
        )
        lists.append([j for _, j in sorted(scored) if j not in own.get(feature)][:limit])
    return Lists.of(lists)._asdict()
