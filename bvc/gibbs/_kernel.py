"""The compiled sweep. It is one file because numba's disk cache watches only a function's own file.

A block is a chain of nested terms plus the dense columns W = [Z_rest, X]. Given the effects outside it,
its variances are drawn by slice sampling (Neal 2003) with all its effects and beta integrated out, by
the elimination of `bvc._linalg.factor`; then W's coefficients are drawn, then the chain from the top.
A lone block can also jump, which takes fewer evaluations; `_jumps.py` fits the proposal.

Compile time shapes this file. It has only scalar loops, and its records reach it as tables of addresses:
array expressions, LAPACK bindings or fifty array arguments would each multiply the wait on a first run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from bvc._support.arrays import Array
from bvc._support.compiling import with_safe_cache

# In Python these are flat arrays; in the kernel, pointers to their first element.
Ints: TypeAlias = Array
Longs: TypeAlias = Array
Floats: TypeAlias = Array
DTYPES = {"Ints": np.int32, "Longs": np.int64, "Floats": np.float64}

# Past this ratio, or at a pivot that is only rounding, the computed density is noise and could trap a chain.
LARGEST_RATIO = 1e16

# A jump's proposal is a multivariate t, each of whose scores is bent into a log variance by a broken line.
JUMP_DF = 8
KNOTS, FIRST_KNOT, KNOT_STEP = 7, -2.4, 0.8
# The share of sweeps that stay slice sweeps, to free a chain from a place that the proposal seldom visits.
SLICE_SHARE = 0.125


class Block(NamedTuple):
    """One block. m is the width of W, and column m stands for y.

    The levels above the leaves are nodes, children first. Each node has a run of entries: its g, then
    its row of B, then its total of y. Leaves of equal size are pooled, in `gram` for what they add to
    the dense matrix and in `link` for what they pass to their parents.
    """

    leaf_term: int
    first_leaf: int  # its number among all effects
    first_move: int  # its number among all blocks' moves
    n_moves: int
    n_columns: int
    n_sizes: int
    n_leaves: int
    n_links: int
    n_nodes: int
    n_carriers: int
    n_folds: int
    n_products: int
    moves: Ints  # pairs (j, k): trade variance j against k at a fixed sum, or move j alone if k < 0
    column_term: Ints  # the term of each column of W, or -1 for X
    column_effect: Ints
    within: Floats  # [W y]'(I - P_leaf)[W y]
    sizes: Floats
    size_count: Floats
    size_start: Ints
    gram_place: Ints
    gram_value: Floats
    leaf_size: Ints
    leaf_node: Ints
    leaf_link: Ints  # the link that carries the leaf's total of y
    leaf_start: Ints
    leaf_column: Ints
    leaf_value: Floats
    link_entry: Ints
    link_size: Ints
    link_value: Floats
    node_term: Ints
    node_parent: Ints  # -1 at the top
    node_effect: Ints
    node_start: Ints
    entry_column: Ints
    entry_target: Ints  # the same entry in the parent's run
    carriers: Ints  # pairs (first, last + 1) of effects: the outside terms with no outside term in them
    folds: Ints  # pairs (carrier's effect, an effect of one of its outside parents)
    products: Longs  # sixes: table's first row, rows, first count or -1, transposed, source, target


class Shared(NamedTuple):
    """What all blocks use. Effects are numbered through all terms, and beta follows them."""

    n_terms: int
    n_levels: int
    n_traced: int
    n_fixed: int
    n_pieces: int
    df: int  # N - p, which is also y'y
    draws_effects: int
    traced: Ints  # the effects that go into the trace: beta, then a few to judge the mixing by
    knees: Floats
    mixing: Floats
    prior: Floats  # for each summand: weight, power, offset, loadings
    level_count: Floats
    level_total: Floats  # Z'y
    fixed_start: Ints  # Z'X, by rows
    fixed_column: Ints
    fixed_value: Floats
    table_start: Longs  # the cross-tabulations of pairs of terms, by rows
    table_column: Ints
    table_count: Floats


class Work(NamedTuple):
    """One chain's state and tuning, then its output, then its scratch space."""

    variances: Floats
    effects: Floats
    widths: Floats
    proposal: Floats  # for each variance: its log at the knots, then its row of the scores' Cholesky factor
    trace: Floats  # for each draw: the variances and the traced effects
    sums: Floats  # of the effects, then of their squares
    kept: Floats
    ratios: Floats
    matrix: Floats
    y_row: Floats
    size_y: Floats
    shrink: Floats
    per_size: Floats
    links: Floats
    entries: Floats
    above: Floats
    coefficients: Floats
    rounding: Floats
    partial: Floats
    folded: Floats
    scores: Floats
    held: Floats


def kinds(record: Any) -> dict[str, str]:
    """The annotation of each field of a record."""
    return {name: getattr(kind, "__forward_arg__", kind) for name, kind in record.__annotations__.items()}


def addresses(record: Any) -> Array:
    """A record as the kernel reads it. The caller must keep the record alive."""
    return np.array([part.ctypes.data if isinstance(part, np.ndarray) else part for part in record], np.intp)


def _reader(record: Any) -> Any:
    """A compiled function that reads a record from its table of addresses."""
    pointers = {name: types.CPointer(numba.from_dtype(np.dtype(dtype))) for name, dtype in DTYPES.items()}
    kind = types.BaseTuple.from_types(
        [pointers.get(name, types.intp) for name in kinds(record).values()], record
    )

    def load(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], context.get_value_type(kind).as_pointer()))

    def read(_context: Any, address: Any) -> Any:
        return kind(types.intp), load

    return intrinsic(read)


def _compiled(**options: Any) -> Callable[[Any], Any]:
    return numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)


_read_block, _read_shared, _read_work = map(_reader, (Block, Shared, Work))
_inner = _compiled(no_cpython_wrapper=True)
_summing = _compiled(no_cpython_wrapper=True, fastmath={"reassoc", "contract"})


@_summing
def _subtract_products(block: Block, shared: Shared, source: Floats, target: Floats) -> None:
    """target -= table @ source. A table is stored once, with the larger term as its rows."""
    starts, columns, counts, jobs = (
        shared.table_start,
        shared.table_column,
        shared.table_count,
        block.products,
    )
    for job in range(0, 6 * block.n_products, 6):
        first_row, first_count, transposed = jobs[job], jobs[job + 2], jobs[job + 3]
        taken, given, shift = jobs[job + 4], jobs[job + 5], first_count - starts[first_row]
        for row in range(jobs[job + 1]):
            begin, end = starts[first_row + row], starts[first_row + row + 1]
            if transposed:
                value = source[taken + row]
                for entry in range(begin, end):
                    target[given + columns[entry]] -= value * (
                        counts[entry + shift] if first_count >= 0 else 1.0
                    )
            else:
                total = 0.0
                for entry in range(begin, end):
                    total += source[taken + columns[entry]] * (
                        counts[entry + shift] if first_count >= 0 else 1.0
                    )
                target[given + row] -= total


@_inner
def _condition(block: Block, shared: Shared, work: Work) -> None:
    """Take the outside effects from y, and pool what is left as `_log_target` needs it."""
    width, first = block.n_columns, block.first_leaf
    partial, folded, y_row, size_y = work.partial, work.folded, work.y_row, work.size_y
    for leaf in range(block.n_leaves):
        partial[first + leaf] = shared.level_total[first + leaf]
    for pair in range(0, 2 * block.n_carriers, 2):
        for level in range(block.carriers[pair], block.carriers[pair + 1]):
            folded[level] = work.effects[level]
            partial[level] = shared.level_total[level]
    for pair in range(0, 2 * block.n_folds, 2):
        folded[block.folds[pair]] += work.effects[block.folds[pair + 1]]
    _subtract_products(block, shared, folded, partial)

    for place in range(block.n_sizes * (width + 1)):
        size_y[place] = 0.0
    for link in range(block.n_links):
        work.links[link] = block.link_value[link]
    for leaf in range(block.n_leaves):
        total, size = partial[first + leaf], block.leaf_size[leaf]
        for entry in range(block.leaf_start[leaf], block.leaf_start[leaf + 1]):
            size_y[block.leaf_column[entry] * block.n_sizes + size] += total * block.leaf_value[entry]
        size_y[width * block.n_sizes + size] += total * total
        if block.n_links:
            work.links[block.leaf_link[leaf]] += total

    if not block.n_carriers:
        for column in range(width + 1):
            y_row[column] = block.within[width * (width + 1) + column]
        return
    for column in range(width):
        y_row[column] = 0.0
    squares = 1.0 * shared.df
    for pair in range(0, 2 * block.n_carriers, 2):
        for level in range(block.carriers[pair], block.carriers[pair + 1]):
            squares -= folded[level] * (2 * partial[level] - shared.level_count[level] * folded[level])
            for entry in range(shared.fixed_start[level], shared.fixed_start[level + 1]):
                y_row[shared.fixed_column[entry]] -= shared.fixed_value[entry] * folded[level]
    y_row[width] = squares
    for size in range(block.n_sizes):
        for column in range(width + 1):
            y_row[column] -= size_y[column * block.n_sizes + size] / block.sizes[size]


@_summing
def _decompose(matrix: Floats, scaled: Floats, order: int) -> None:
    """LDL' in place, without pivoting: L below the diagonal and D on it. D may have negative entries.

    Four rows share each pass over `scaled`, which keeps the processor's pipeline full.
    """
    last = (order - 1) * order
    for column in range(order):
        own = column * order
        pivot = matrix[own + column]
        for inner in range(column):
            scaled[inner] = matrix[own + inner] * matrix[inner * (order + 1)]
            pivot -= scaled[inner] * matrix[own + inner]
        matrix[own + column], inverse = pivot, 1.0 / pivot
        for first in range(own + order, last + 1, 4 * order):
            # Past the last row the spare lanes repeat it, and store the same value again.
            second = first + order if first < last else last
            third = second + order if second < last else last
            fourth = third + order if third < last else last
            a, b = matrix[first + column], matrix[second + column]
            c, d = matrix[third + column], matrix[fourth + column]
            for inner in range(column):
                a -= matrix[first + inner] * scaled[inner]
                b -= matrix[second + inner] * scaled[inner]
                c -= matrix[third + inner] * scaled[inner]
                d -= matrix[fourth + inner] * scaled[inner]
            matrix[first + column], matrix[second + column] = a * inverse, b * inverse
            matrix[third + column], matrix[fourth + column] = c * inverse, d * inverse


@_summing
def _weighted_sum(work: Work, start: int, count: int) -> float:
    total = 0.0
    for size in range(count):
        total += work.per_size[size] * work.size_y[start + size]
    return total


@_inner
def _log_target(block: Block, shared: Shared, work: Work) -> float:
    """The log density of the log variances with the block integrated out. Leaves its factors in `work`."""
    count, order = shared.n_terms, block.n_columns + 1
    variances, ratios, matrix, entries = work.variances, work.ratios, work.matrix, work.entries
    last = order * (order - 1)
    for term in range(count):
        total = 0.0
        for other in range(count):
            total += shared.mixing[term * count + other] * variances[other]
        ratios[term] = total / variances[count]
        if not -LARGEST_RATIO < ratios[term] < LARGEST_RATIO:
            return -math.inf
    for place in range(last):
        matrix[place] = block.within[place]

    log_determinant, product = 0.0, 1.0
    for size in range(block.n_sizes):
        inflation = 1.0 + ratios[block.leaf_term] * block.sizes[size]
        log_determinant += block.size_count[size] * math.log(inflation)
        work.shrink[size] = 1.0 / inflation
        work.per_size[size] = weight = work.shrink[size] / block.sizes[size]
        for entry in range(block.size_start[size], block.size_start[size + 1]):
            matrix[block.gram_place[entry]] += weight * block.gram_value[entry]
    for column in range(order):
        matrix[last + column] = work.y_row[column] + _weighted_sum(
            work, column * block.n_sizes, block.n_sizes
        )

    for column in range(order - 1):
        work.rounding[column] = 1e-15 * matrix[column * (order + 1)]
    for entry in range(block.node_start[block.n_nodes]):
        entries[entry] = 0.0
    for link in range(block.n_links):
        entries[block.link_entry[link]] += work.shrink[block.link_size[link]] * work.links[link]
    for node in range(block.n_nodes):
        begin, end = block.node_start[node], block.node_start[node + 1]
        ratio = ratios[block.node_term[node]]
        inflation = 1.0 + ratio * entries[begin]
        if not inflation > 0.0:
            return -math.inf
        product *= inflation
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
        shrink = 1.0 / inflation
        for entry in range(begin + 1, end):
            row, scaled = block.entry_column[entry] * order, ratio * shrink * entries[entry]
            for other in range(begin + 1, entry + 1):
                matrix[row + block.entry_column[other]] -= scaled * entries[other]
        if block.node_parent[node] >= 0:
            for entry in range(begin, end):
                entries[block.entry_target[entry]] += shrink * entries[entry]

    for column in range(order - 1):
        if block.column_term[column] >= 0:
            matrix[column * (order + 1)] += 1.0 / ratios[block.column_term[column]]
    _decompose(matrix, work.coefficients, order)
    for column in range(order - 1):
        pivot = matrix[column * (order + 1)]
        if not math.fabs(pivot) > work.rounding[column]:
            return -math.inf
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
    for summand in range(0, shared.n_pieces * (count + 4), count + 4):
        total = shared.prior[summand + 2]
        for component in range(count + 1):
            total += shared.prior[summand + 3 + component] * variances[component]
        power = shared.prior[summand + 1]
        value += shared.prior[summand] * (math.log(total) if power == 0.0 else total**power)
    return value if -math.inf < value < math.inf else -math.inf


@_inner
def _move_variances(
    block: Block,
    shared: Shared,
    work: Work,
    rng: np.random.Generator,
    adapt: bool,
    backwards: bool,
    current: float,
) -> float:
    """One slice step per move, shrinking a randomly placed bracket. A width of 0 switches a move off.

    A lone variance moves in x, where its SD is |knee * sinh x|: that is the log scale for a large SD,
    without the log's long tail near zero. A pair moves in the log of its ratio. `current` is the log
    target at the start, and that at the end is returned; if it is finite, `work` holds its factors.
    """
    variances, widths = work.variances, work.widths
    for turn in range(block.n_moves):
        move = block.n_moves - 1 - turn if backwards else turn
        width = widths[block.first_move + move]
        if width == 0.0:
            continue
        own, partner = block.moves[2 * move], block.moves[2 * move + 1]
        own_start, partner_start = variances[own], variances[partner if partner >= 0 else own]
        knee = shared.knees[own] if partner < 0 else 0.0
        rising = math.sqrt(own_start) + math.sqrt(own_start + knee * knee)  # knee * exp(x)
        height = current + 0.5 * math.log(1.0 + knee * knee / own_start) + math.log(1.0 - rng.random())
        lower = -width * rng.random()
        upper = lower + width
        step = 0.0
        for attempt in range(101):
            step = lower + (upper - lower) * rng.random() if attempt < 100 else 0.0
            moved = rising * math.exp(step)
            sd = 0.5 * (moved - knee * knee / moved)
            variances[own] = sd * sd if attempt < 100 else own_start
            if partner >= 0:
                keep_sum = (own_start + partner_start) / (variances[own] + partner_start)
                variances[own] *= keep_sum
                variances[partner] = partner_start * keep_sum
            current = _log_target(block, shared, work)
            if current + 0.5 * math.log(1.0 + knee * knee / variances[own]) > height:
                break
            if step < 0.0:
                lower = step
            else:
                upper = step
        if adapt:
            # A bracket of about 20 typical steps gave the most effective draws per evaluation.
            distance = math.fabs(step) if -3.0 < step < 3.0 else 3.0
            widths[block.first_move + move] = 0.94 * width + 0.06 * 20.0 * distance
    return current


@_inner
def _log_proposal(count: int, work: Work) -> float:
    """The proposal's log density at the current log variances, up to a constant."""
    table, squares, stretch = work.proposal, 0.0, 1.0
    for own in range(count):
        row, position = own * (KNOTS + count), math.log(work.variances[own])
        knot = row
        while knot < row + KNOTS - 2 and position > table[knot + 1]:
            knot += 1
        rise = table[knot + 1] - table[knot]
        score = FIRST_KNOT + KNOT_STEP * (knot - row + (position - table[knot]) / rise)
        for other in range(own):
            score -= table[row + KNOTS + other] * work.scores[other]
        work.scores[own] = score = score / table[row + KNOTS + own]
        squares += score * score
        stretch *= rise
    return -0.5 * (JUMP_DF + count) * math.log(1.0 + squares / JUMP_DF) - math.log(stretch)


@_inner
def _jump(
    block: Block, shared: Shared, work: Work, rng: np.random.Generator, jumps: int, current: float
) -> float:
    """Independence Metropolis steps (Tierney 1994) in all variances. `current` is as in a slice sweep."""
    count, table, variances, accepted = shared.n_terms + 1, work.proposal, work.variances, True
    weight = current - _log_proposal(count, work)
    for _ in range(jumps):
        product = 1.0
        for _ in range(JUMP_DF // 2):
            product *= 1.0 - rng.random()
        spread = math.sqrt(-0.5 * JUMP_DF / math.log(product))
        for own in range(count):
            row, score = own * (KNOTS + count), 0.0
            work.scores[own] = spread * rng.standard_normal()
            for other in range(own + 1):
                score += table[row + KNOTS + other] * work.scores[other]
            place, knot = (score - FIRST_KNOT) / KNOT_STEP, row
            while knot < row + KNOTS - 2 and place > 1.0:
                place, knot = place - 1.0, knot + 1
            work.held[own] = variances[own]
            variances[own] = math.exp(table[knot] + place * (table[knot + 1] - table[knot]))
        target = _log_target(block, shared, work)
        proposed = target - _log_proposal(count, work)
        accepted = target > -math.inf and weight + math.log(1.0 - rng.random()) < proposed < math.inf
        if accepted:
            current, weight = target, proposed
        else:
            for own in range(count):
                variances[own] = work.held[own]
    return current if accepted else _log_target(block, shared, work)


@_inner
def _draw_effects(block: Block, shared: Shared, work: Work, rng: np.random.Generator) -> None:
    """Draw from the factors that `_log_target` left: beta, the rest of W, the nodes, the leaves."""
    width, residual, effects = block.n_columns, work.variances[shared.n_terms], work.effects
    order, matrix, entries, coefficients = width + 1, work.matrix, work.entries, work.coefficients
    for column in range(width):
        coefficients[column] = matrix[width * order + column]
    for column in range(width - 1, -1, -1):
        if block.column_term[column] >= 0 and not shared.draws_effects:
            break
        coefficients[column] += math.sqrt(residual / matrix[column * (order + 1)]) * rng.standard_normal()
        effects[block.column_effect[column]] = coefficients[column]
        for earlier in range(column):
            coefficients[earlier] -= matrix[column * order + earlier] * coefficients[column]
    if not shared.draws_effects:
        return

    for node in range(block.n_nodes - 1, -1, -1):
        begin, end = block.node_start[node], block.node_start[node + 1]
        above = work.above[block.node_parent[node]] if block.node_parent[node] >= 0 else 0.0
        total = entries[end - 1] - entries[begin] * above
        for entry in range(begin + 1, end - 1):
            total -= entries[entry] * coefficients[block.entry_column[entry]]
        ratio = work.ratios[block.node_term[node]]
        weight = ratio / (1.0 + ratio * entries[begin])
        effect = weight * total + math.sqrt(residual * weight) * rng.standard_normal()
        effects[block.node_effect[node]] = effect
        work.above[node] = above + effect

    first, ratio = block.first_leaf, work.ratios[block.leaf_term]
    for size in range(block.n_sizes):
        work.per_size[size] = math.sqrt(residual * ratio * work.shrink[size])
    for leaf in range(block.n_leaves):
        size, total = block.leaf_size[leaf], work.partial[first + leaf]
        if block.n_nodes:
            total -= block.sizes[size] * work.above[block.leaf_node[leaf]]
        for entry in range(block.leaf_start[leaf], block.leaf_start[leaf + 1]):
            total -= block.leaf_value[entry] * coefficients[block.leaf_column[entry]]
        noise = work.per_size[size] * rng.standard_normal()
        effects[first + leaf] = ratio * work.shrink[size] * total + noise


@with_safe_cache
@_compiled()
def run(
    tables: Array,
    rng: np.random.Generator,
    first: int,
    stop: int,
    sweeps: int,
    jumps: int,
    adapt: bool,
    backwards: bool,
    tally: bool,
    stride: int,
) -> None:
    """Make the draws from `first` to `stop`, of `sweeps` sweeps each.

    `tables` holds the addresses of the tables of the Shared, the Work and each Block. With `jumps`,
    most sweeps are that many jumps. With `tally` the effects are added to the sums, and those of every
    `stride`-th draw are kept.
    """
    shared, work = _read_shared(tables[0]), _read_work(tables[1])
    count, levels, current = shared.n_terms + 1, shared.n_levels, -math.inf
    for draw in range(first, stop):
        for _ in range(sweeps):
            for index in range(2, len(tables)):
                block = _read_block(tables[index])
                if block.n_carriers or current == -math.inf:  # a lone block's target stays what it was
                    _condition(block, shared, work)
                    current = _log_target(block, shared, work)
                if jumps and rng.random() > SLICE_SHARE:
                    current = _jump(block, shared, work, rng, jumps, current)
                else:
                    current = _move_variances(block, shared, work, rng, adapt, backwards, current)
                if current > -math.inf:
                    _draw_effects(block, shared, work, rng)
        row = draw * (count + shared.n_traced)
        for component in range(count):
            work.trace[row + component] = work.variances[component]
        for place in range(shared.n_traced):
            work.trace[row + count + place] = work.effects[shared.traced[place]]
        for level in range(levels if tally else 0):
            work.sums[level] += work.effects[level]
            work.sums[levels + level] += work.effects[level] * work.effects[level]
        if stride and draw % stride == 0:
            for level in range(levels):
                work.kept[draw // stride * levels + level] = work.effects[level]
