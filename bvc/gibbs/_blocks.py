"""One block of the sampler, laid out as the kernel reads it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from bvc._design.record import Design
from bvc._linalg.structure import Structure
from bvc._support.arrays import Array, Matrix, indicators
from bvc.gibbs._kernel import DTYPES, Block, kinds


def record_of(record: Any, fields: dict[str, Any]) -> Any:
    """A kernel record whose arrays are flat and have the declared types. A missing array is empty."""
    return record(
        *(
            np.ascontiguousarray(fields.get(name, []), DTYPES[kind]).ravel()
            if kind in DTYPES
            else int(fields[name])
            for name, kind in kinds(record).items()
        )
    )


def lay_out(
    design: Design, structure: Structure, moves: list[tuple[int, int]], outside: dict[str, Array]
) -> Block:
    """The arrays of a block. `outside` holds its carriers, folds and products."""
    offsets = np.cumsum([0, *design.sizes])
    leaf, width, order = structure.leaf, structure.width, structure.width + 1
    rows = sparse.csr_array(structure.leaf_totals)
    rows.sort_indices()

    pooled = structure.pooled
    row, column = np.divmod(pooled.indices, max(width, 1))
    lower = row >= column
    deviations = design.y - leaf.incidence @ ((leaf.totals @ design.y) / leaf.counts)
    within = np.zeros((order, order))
    within[:width, :width] = structure.within
    within[width] = [*(structure.crossed.T @ deviations), deviations @ deviations + design.pure_ss]

    rest_sizes = design.sizes[structure.rest]
    spans = [np.arange(offsets[term], offsets[term + 1]) for term in structure.rest]
    fields: dict[str, Any] = {
        "leaf_term": structure.chain[0],
        "first_leaf": offsets[structure.chain[0]],
        "first_move": 0,
        "node_start": [0],
        "moves": moves,
        "column_term": np.concatenate([np.repeat(structure.rest, rest_sizes), [-1] * design.fixed.rank]),
        "column_effect": np.concatenate([*spans, offsets[-1] + np.arange(design.fixed.rank)]),
        "size_start": np.concatenate([[0], np.cumsum(lower)])[pooled.indptr],
        "gram_place": (row * order + column)[lower],
        "gram_value": pooled.data[lower],
        "sizes": structure.sizes,
        "size_count": np.bincount(structure.size_index),
        "leaf_size": structure.size_index,
        "leaf_start": rows.indptr,
        "leaf_column": rows.indices,
        "leaf_value": rows.data,
        "within": within,
        **outside,
        **(_nodes(structure, rows, offsets) if structure.parents else {}),
    }
    counted = {"columns": "column_term", "leaves": "leaf_size", "links": "link_value", "nodes": "node_term"}
    for name in (*counted, "moves", "sizes", "carriers", "folds", "products"):
        fields[f"n_{name}"] = len(fields.get(counted.get(name, name), []))
    return record_of(Block, fields)


def _nodes(structure: Structure, rows: Matrix, offsets: Array) -> dict[str, Array]:
    """The levels above the leaves, and the links that feed the lowest of them."""
    leaves, stride = rows.shape[0], structure.width + 2
    # Shifted by one, the columns are g, then W, then y: the order of a node's entries.
    augmented = sparse.hstack([structure.leaf.counts[:, None], rows], format="csr")
    pattern = sparse.hstack([abs(augmented), np.ones((leaves, 1))], format="csr")
    patterns = []
    for add_up in structure.sums:
        pattern = sparse.csr_array(add_up @ pattern)
        patterns.append(pattern)
    nodes = sparse.vstack(patterns, format="csr")
    nodes.sort_indices()
    counts = [part.shape[0] for part in patterns]
    firsts = np.cumsum([0, *counts])
    above = [codes + first for codes, first in zip(structure.parents[1:], firsts[1:], strict=False)]
    node_parent = np.concatenate([*above, np.full(counts[-1], -1)])
    entry_node = np.repeat(np.arange(firsts[-1]), np.diff(nodes.indptr))
    keys = entry_node * stride + nodes.indices

    # Leaves with the same parent and size shrink alike, so each such class is one link per entry.
    size_count = len(structure.sizes)
    classes, leaf_class = np.unique(
        structure.parents[0].astype(np.int64) * size_count + structure.size_index, return_inverse=True
    )
    class_node, class_size = np.divmod(classes, size_count)
    static = sparse.coo_array(sparse.csr_array(indicators(leaf_class, len(classes)).T @ augmented))
    link_class = np.concatenate([static.row, np.arange(len(classes))])
    link_column = np.concatenate([static.col, np.full(len(classes), stride - 1)])
    upper = structure.chain[1:]
    return {
        "leaf_node": structure.parents[0],
        "leaf_link": static.nnz + leaf_class,
        "link_entry": np.searchsorted(keys, class_node[link_class] * stride + link_column),
        "link_size": class_size[link_class],
        "link_value": np.concatenate([static.data, np.zeros(len(classes))]),
        "node_term": np.repeat(upper, counts),
        "node_parent": node_parent,
        "node_effect": np.concatenate([np.arange(offsets[term], offsets[term + 1]) for term in upper]),
        "node_start": nodes.indptr,
        "entry_column": nodes.indices - 1,
        "entry_target": np.searchsorted(keys, node_parent[entry_node] * stride + nodes.indices),
    }


def evaluation_cost(block: Block) -> float:
    """Roughly the nanoseconds of one evaluation of the block's density."""
    order = len(block.column_term) + 1
    dense = order**3 / 25 + 2 * order**2 + len(block.sizes) * (12 + order)
    nodes = (np.diff(block.node_start).astype(float) ** 2).sum() / 2 + 2 * len(block.entry_column)
    return 150 + dense + nodes + len(block.gram_value) + 1.5 * len(block.link_value)
