"""The compiled sweep. It is one file because numba's disk cache watches only a function's own file.

A block is a chain of nested terms plus the dense columns W = [Z_rest, X]. Given the effects outside it,
its variances are drawn by slice sampling (Neal 2003) with all its effects and beta integrated out, by
the elimination of `bvc._linalg.factor`; then W's coefficients are drawn, then the chain from the top.
Only scalar loops are used: array expressions and LAPACK bindings would multiply the compile time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from bvc._arrays import Array


class Block(NamedTuple):
    """One block; or all blocks, field by field end to end. m is the width of W; column m stands for y.

    The levels above the leaves are nodes, children first. Each node has a run of entries: its g, then
    its row of B, then its total of y. Leaves of equal size are pooled, in `gram` for what they add to
    the dense matrix and in `link` for what they pass to their parents.
    """

    head: Array  # the leaf's term, the leaf's first effect
    moves: Array  # pairs (j, k): trade variance j against k at a fixed sum, or move j alone if k < 0
    column_term: Array  # the term of each column of W, or -1 for X
    column_effect: Array
    size_start: Array
    gram_place: Array
    leaf_size: Array
    leaf_node: Array  # -1 without a parent
    leaf_link: Array  # the link that carries the leaf's total of y; those links come last
    leaf_start: Array
    leaf_column: Array
    link_entry: Array
    link_size: Array
    node_term: Array
    node_parent: Array
    node_effect: Array
    node_start: Array
    entry_column: Array
    entry_target: Array  # the same entry in the parent's run
    carriers: Array  # (first, last + 1) effect of each outside term that no outside term is nested in
    folds: Array  # pairs (carrier's effect, an effect of one of its outside parents)
    products: Array  # sixes: table's first row, rows, first count or -1, transposed, source, target
    sizes: Array
    size_count: Array
    gram_value: Array
    leaf_value: Array
    link_value: Array
    within: Array  # [W y]'(I - P_leaf)[W y]


class Shared(NamedTuple):
    """What all blocks use. Effects are numbered through all terms, and beta follows them."""

    starts: Array  # (blocks + 1, fields): where each block's part of each field begins
    mixing: Array
    prior: Array  # one row per piece: weight, power, offset, loadings
    level_count: Array
    level_total: Array  # Z'y
    fixed_start: Array  # Z'X, by rows
    fixed_column: Array
    fixed_value: Array
    table_start: Array  # the cross-tabulations of pairs of terms, by rows
    table_column: Array
    table_count: Array
    df: float  # N - p, which is also y'y
    draws_effects: bool


class Work(NamedTuple):
    """One chain's scratch space."""

    ratios: Array
    matrix: Array
    y_row: Array
    size_y: Array
    shrink: Array
    spread: Array
    links: Array
    entries: Array
    above: Array
    coefficients: Array
    partial: Array
    folded: Array


def _compiled(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        flags = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return numba.njit(**flags)(function)
        except RuntimeError:  # numba found no folder in which it may write its cache
            return numba.njit(**(flags | {"cache": False}))(function)

    return decorate


# Without reference counts, passing these records costs nothing and compiles much faster.
_inner = _compiled(_nrt=False, no_cpython_wrapper=True)
_summing = _compiled(_nrt=False, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
_at = np.uint32  # an unsigned index spares numba's test for a negative one


@_summing
def _subtract_products(products: Array, shared: Shared, source: Array, target: Array) -> None:
    """target -= table @ source. A table is stored once, with the larger term as its rows."""
    starts, columns, counts = shared.table_start, shared.table_column, shared.table_count
    for job in range(0, len(products), 6):
        first_row, first_count, transposed = products[job], products[job + 2], products[job + 3]
        taken, given = source[products[job + 4] :], target[products[job + 5] :]
        shift = first_count - starts[first_row]
        for row in range(products[job + 1]):
            begin, end = starts[first_row + row], starts[first_row + row + 1]
            if transposed:
                value = taken[row]
                for entry in range(begin, end):
                    weight = counts[_at(entry + shift)] if first_count >= 0 else 1.0
                    given[_at(columns[_at(entry)])] -= weight * value
            else:
                total = 0.0
                for entry in range(begin, end):
                    weight = counts[_at(entry + shift)] if first_count >= 0 else 1.0
                    total += weight * taken[_at(columns[_at(entry)])]
                given[row] -= total


@_inner
def _condition(block: Block, shared: Shared, work: Work, effects: Array) -> None:
    """Take the outside effects from y, and pool what is left as `_log_target` needs it."""
    width, first = len(block.column_term), block.head[1]
    partial, folded, y_row, size_y = work.partial, work.folded, work.y_row, work.size_y
    for leaf in range(len(block.leaf_size)):
        partial[_at(first + leaf)] = shared.level_total[_at(first + leaf)]
    for pair in range(0, len(block.carriers), 2):
        for level in range(block.carriers[pair], block.carriers[pair + 1]):
            folded[_at(level)] = effects[_at(level)]
            partial[_at(level)] = shared.level_total[_at(level)]
    for pair in range(0, len(block.folds), 2):
        folded[_at(block.folds[pair])] += effects[_at(block.folds[pair + 1])]
    _subtract_products(block.products, shared, folded, partial)

    for place in range(len(block.sizes) * (width + 1)):
        size_y[place] = 0.0
    for link in range(len(block.link_value)):
        work.links[link] = block.link_value[link]
    for leaf in range(len(block.leaf_size)):
        total, row = partial[_at(first + leaf)], block.leaf_size[leaf] * (width + 1)
        for entry in range(block.leaf_start[leaf], block.leaf_start[leaf + 1]):
            size_y[_at(row + block.leaf_column[_at(entry)])] += total * block.leaf_value[_at(entry)]
        size_y[_at(row + width)] += total * total
        if len(block.link_value):
            work.links[_at(block.leaf_link[leaf])] += total

    if not len(block.carriers):
        for column in range(width + 1):
            y_row[column] = block.within[width * (width + 1) + column]
        return
    for column in range(width):
        y_row[column] = 0.0
    squares = shared.df
    for pair in range(0, len(block.carriers), 2):
        for level in range(block.carriers[pair], block.carriers[pair + 1]):
            at = _at(level)
            squares -= folded[at] * (2 * partial[at] - shared.level_count[at] * folded[at])
            for entry in range(shared.fixed_start[at], shared.fixed_start[_at(level + 1)]):
                y_row[_at(shared.fixed_column[_at(entry)])] -= shared.fixed_value[_at(entry)] * folded[at]
    y_row[width] = squares
    for size in range(len(block.sizes)):
        for column in range(width + 1):
            y_row[column] -= size_y[size * (width + 1) + column] / block.sizes[size]


@_summing
def _decompose(matrix: Array, order: int) -> None:
    """LDL' in place, without pivoting: L below the diagonal and D on it. D may have negative entries."""
    for row in range(order):
        start = row * order
        for column in range(row):
            other, total = column * order, 0.0
            for inner in range(column):
                total += matrix[np.uint64(start + inner)] * matrix[np.uint64(other + inner)]
            matrix[_at(start + column)] -= total
        total = 0.0
        for column in range(row):
            scaled = matrix[_at(start + column)] / matrix[_at(column * order + column)]
            total += scaled * matrix[_at(start + column)]
            matrix[_at(start + column)] = scaled
        matrix[start + row] -= total


@_inner
def _log_target(block: Block, shared: Shared, work: Work, variances: Array) -> float:
    """The log density of the log variances with the block integrated out. Leaves its factors in `work`."""
    count, order = len(variances) - 1, len(block.column_term) + 1
    ratios, matrix, entries, last = work.ratios, work.matrix, work.entries, order * (order - 1)
    for term in range(count):
        total = 0.0
        for other in range(count):
            total += shared.mixing[term, other] * variances[other]
        ratios[term] = total / variances[count]
    for place in range(last):
        matrix[place] = block.within[place]
    for column in range(order):
        matrix[last + column] = work.y_row[column]

    log_determinant, product = 0.0, 1.0
    for size in range(len(block.sizes)):
        inflation = 1.0 + ratios[block.head[0]] * block.sizes[size]
        log_determinant += block.size_count[size] * math.log(inflation)
        work.shrink[size] = 1.0 / inflation
        weight = work.shrink[size] / block.sizes[size]
        for entry in range(block.size_start[size], block.size_start[size + 1]):
            matrix[_at(block.gram_place[_at(entry)])] += weight * block.gram_value[_at(entry)]
        for column in range(order):
            matrix[_at(last + column)] += weight * work.size_y[_at(size * order + column)]

    for entry in range(len(block.entry_column)):
        entries[entry] = 0.0
    for link in range(len(block.link_entry)):
        entries[_at(block.link_entry[link])] += work.shrink[_at(block.link_size[link])] * work.links[link]
    for node in range(len(block.node_term)):
        begin, end = block.node_start[node], block.node_start[node + 1]
        ratio = ratios[_at(block.node_term[node])]
        inflation = 1.0 + ratio * entries[_at(begin)]
        if not inflation > 0.0:
            return -math.inf
        product *= inflation
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
        shrink = 1.0 / inflation
        for entry in range(begin + 1, end):
            row, scaled = block.entry_column[_at(entry)] * order, ratio * shrink * entries[_at(entry)]
            for other in range(begin + 1, entry + 1):
                matrix[_at(row + block.entry_column[_at(other)])] -= scaled * entries[_at(other)]
        if block.node_parent[node] >= 0:
            for entry in range(begin, end):
                entries[_at(block.entry_target[_at(entry)])] += shrink * entries[_at(entry)]

    for column in range(order - 1):
        if block.column_term[column] >= 0:
            matrix[column * (order + 1)] += 1.0 / ratios[block.column_term[column]]
    _decompose(matrix, order)
    for column in range(order - 1):
        pivot = matrix[column * (order + 1)]
        if block.column_term[column] >= 0:
            pivot *= ratios[block.column_term[column]]
        if not pivot > 0.0:
            return -math.inf
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0

    residual = variances[count]
    value = log_determinant + math.log(product) + shared.df * math.log(residual)
    value = -0.5 * (value + matrix[order * order - 1] / residual)
    for piece in range(len(shared.prior)):
        total = shared.prior[piece, 2]
        for component in range(count + 1):
            total += shared.prior[piece, 3 + component] * variances[component]
        power = shared.prior[piece, 1]
        value += shared.prior[piece, 0] * (math.log(total) if power == 0.0 else total**power)
    return value if -math.inf < value < math.inf else -math.inf


@_inner
def _move_variances(
    block: Block,
    shared: Shared,
    work: Work,
    variances: Array,
    widths: Array,
    rng: np.random.Generator,
    adapt: bool,
    backwards: bool,
) -> bool:
    """One slice step per move, shrinking a randomly placed bracket. A width of 0 switches a move off.

    Returns whether `work` holds valid factors at the final variances.
    """
    current = _log_target(block, shared, work, variances)
    for turn in range(len(widths)):
        move = len(widths) - 1 - turn if backwards else turn
        if widths[move] == 0.0:
            continue
        own, partner = block.moves[2 * move], block.moves[2 * move + 1]
        own_start, partner_start = variances[own], variances[partner]
        height = current + math.log(1.0 - rng.random())
        lower = -widths[move] * rng.random()
        upper = lower + widths[move]
        step = 0.0
        for attempt in range(101):
            step = lower + (upper - lower) * rng.random() if attempt < 100 else 0.0
            variances[own] = own_start * math.exp(step)
            if partner >= 0:
                keep_sum = (own_start + partner_start) / (variances[own] + partner_start)
                variances[own] *= keep_sum
                variances[partner] = partner_start * keep_sum
            current = _log_target(block, shared, work, variances)
            if current > height:
                break
            if step < 0.0:
                lower = step
            else:
                upper = step
        if adapt:
            widths[move] = 0.94 * widths[move] + 0.06 * min(7.0 * abs(step), 60.0)
    return current > -math.inf


@_inner
def _draw_effects(
    block: Block, shared: Shared, work: Work, residual: float, effects: Array, rng: np.random.Generator
) -> None:
    """Draw from the factors that `_log_target` left: beta, the rest of W, the nodes, the leaves."""
    width = len(block.column_term)
    order, matrix, entries, coefficients = width + 1, work.matrix, work.entries, work.coefficients
    for column in range(width):
        coefficients[column] = matrix[width * order + column]
    for column in range(width - 1, -1, -1):
        if block.column_term[column] >= 0 and not shared.draws_effects:
            break
        coefficients[column] += math.sqrt(residual / matrix[column * (order + 1)]) * rng.standard_normal()
        effects[block.column_effect[column]] = coefficients[column]
        for earlier in range(column):
            coefficients[earlier] -= matrix[_at(column * order + earlier)] * coefficients[column]
    if not shared.draws_effects:
        return

    for node in range(len(block.node_term) - 1, -1, -1):
        begin, end = block.node_start[node], block.node_start[node + 1]
        above = work.above[block.node_parent[node]] if block.node_parent[node] >= 0 else 0.0
        total = entries[end - 1] - entries[begin] * above
        for entry in range(begin + 1, end - 1):
            total -= entries[_at(entry)] * coefficients[_at(block.entry_column[_at(entry)])]
        ratio = work.ratios[block.node_term[node]]
        weight = ratio / (1.0 + ratio * entries[begin])
        effect = weight * total + math.sqrt(residual * weight) * rng.standard_normal()
        effects[block.node_effect[node]] = effect
        work.above[node] = above + effect

    first, ratio = block.head[1], work.ratios[block.head[0]]
    for size in range(len(block.sizes)):
        work.spread[size] = math.sqrt(residual * ratio * work.shrink[size])
    for leaf in range(len(block.leaf_size)):
        size, total = _at(block.leaf_size[leaf]), work.partial[_at(first + leaf)]
        if len(block.node_term):
            total -= block.sizes[size] * work.above[_at(block.leaf_node[leaf])]
        for entry in range(block.leaf_start[leaf], block.leaf_start[leaf + 1]):
            total -= block.leaf_value[_at(entry)] * coefficients[_at(block.leaf_column[_at(entry)])]
        noise = work.spread[size] * rng.standard_normal()
        effects[_at(first + leaf)] = ratio * work.shrink[size] * total + noise


@_compiled(cache=True)
def run(
    packed: Block,
    shared: Shared,
    work: Work,
    variances: Array,
    effects: Array,
    widths: Array,
    rng: np.random.Generator,
    sweeps: int,
    adapt: bool,
    backwards: bool,
    trace: Array,
    sums: Array,
    kept: Array,
    slots: Array,
) -> None:
    """Fill each row of `trace` with the variances and beta after `sweeps` more sweeps.

    `sums` gathers the effects and their squares. Row i's effects go to kept[slots[i]], if that is not -1.
    """
    levels = len(shared.level_total)
    for draw in range(len(trace)):
        for _ in range(sweeps):
            for index in range(len(shared.starts) - 1):
                a, b = shared.starts[index], shared.starts[index + 1]
                block = Block(
                    packed.head[a[0] : b[0]],
                    packed.moves[a[1] : b[1]],
                    packed.column_term[a[2] : b[2]],
                    packed.column_effect[a[3] : b[3]],
                    packed.size_start[a[4] : b[4]],
                    packed.gram_place[a[5] : b[5]],
                    packed.leaf_size[a[6] : b[6]],
                    packed.leaf_node[a[7] : b[7]],
                    packed.leaf_link[a[8] : b[8]],
                    packed.leaf_start[a[9] : b[9]],
                    packed.leaf_column[a[10] : b[10]],
                    packed.link_entry[a[11] : b[11]],
                    packed.link_size[a[12] : b[12]],
                    packed.node_term[a[13] : b[13]],
                    packed.node_parent[a[14] : b[14]],
                    packed.node_effect[a[15] : b[15]],
                    packed.node_start[a[16] : b[16]],
                    packed.entry_column[a[17] : b[17]],
                    packed.entry_target[a[18] : b[18]],
                    packed.carriers[a[19] : b[19]],
                    packed.folds[a[20] : b[20]],
                    packed.products[a[21] : b[21]],
                    packed.sizes[a[22] : b[22]],
                    packed.size_count[a[23] : b[23]],
                    packed.gram_value[a[24] : b[24]],
                    packed.leaf_value[a[25] : b[25]],
                    packed.link_value[a[26] : b[26]],
                    packed.within[a[27] : b[27]],
                )
                if len(block.carriers) or draw == 0:
                    _condition(block, shared, work, effects)
                own = widths[a[1] // 2 : b[1] // 2]
                if _move_variances(block, shared, work, variances, own, rng, adapt, backwards):
                    _draw_effects(block, shared, work, variances[-1], effects, rng)
        for component in range(len(variances)):
            trace[draw, component] = variances[component]
        for coefficient in range(len(effects) - levels):
            trace[draw, len(variances) + coefficient] = effects[levels + coefficient]
        for level in range(sums.shape[1]):
            sums[0, level] += effects[level]
            sums[1, level] += effects[level] * effects[level]
        if slots[draw] >= 0:
            for level in range(levels):
                kept[slots[draw], level] = effects[level]
