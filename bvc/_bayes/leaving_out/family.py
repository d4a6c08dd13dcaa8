"""Single outcomes or counts, by expectation propagation (Vehtari et al. 2016).

At each set of variances, every *site* becomes the normal value that gives its predictor the same mean and
variance as its true likelihood does. The effects and the coefficients are then integrated out as for a normal
response. The result is stationary in the sites, so the others may be held while some are left out.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bvc._bayes.leaving_out import clusters
from bvc._bayes.leaving_out.columns import value_columns
from bvc._bayes.leaving_out.equations import Observed, Pairs, RowSystem, Solved
from bvc._design.record import Design
from bvc._design.rows.family_rows import event_rows
from bvc._design.rows.observations import require_rows
from bvc._support.arrays import Array, group_rows

_LEAST_WEIGHT, _LEAST_SPREAD = 1e-9, 1e-12
# On a link's scale. Beyond it no prior has any mass to speak of, and the quadrature would crawl.
_LARGEST_VARIANCE = 1e6
_MOST_SWEEPS = 100
# In the changes of the sites, in their own SDs: the sum, which is about an elpd's error; the largest.
_TOLERANCE, _NEAR = 0.02, 0.3
_SHORTEST_STEP, _LONGEST_STEP = 0.15, 3.0


class FamilyValues(Observed):
    """A site has the rows with the same predictor. With `fold`, it has no rows of two folds."""

    cost, sweeps, has_scatter = 8000.0, 5, False

    def __init__(self, design: Design, is_kept: Array, fold: Array | None = None) -> None:
        columns, rows, kept = value_columns(design), require_rows(design), np.flatnonzero(is_kept)
        assert rows.trials is not None
        codes = [event_rows(design).merged[kept], *([] if fold is None else [fold[kept]])]
        self._site, members = group_rows(codes, [len(is_kept)] * len(codes), len(kept))
        self.design, self.row, self.count = design, kept[members], len(members)
        self.matrix, self.trait = columns.matrix[self.row], columns.trait[self.row]
        sites = np.arange(self.count)
        self.pairs = Pairs(sites, sites, sites, np.ones(self.count))
        self._offset = columns.known[self.row, None]

        family, self._singles = design.family, (rows.response[kept], rows.trials[kept])
        self._events, self._trials = (np.bincount(self._site, each) for each in self._singles)
        self._prepared = family.prepared(self._events, self._trials)
        self._rough = family.rough_predictor(self._events, self._trials)
        at_rough = family.values(self._rough, self._prepared)
        # The kernel of a sum of counts differs from the sum of their log densities by a constant.
        self._singly = family.log_density(self._rough[self._site], *self._singles)
        self._constants = np.bincount(self._site, self._singly) - at_rough.log_kernel
        # Each site's weight, and that times its normal value.
        weights = np.maximum(at_rough.curvature, _LEAST_WEIGHT)
        self._start = np.array([weights, at_rough.score + weights * (self._rough - self._offset[:, 0])])
        self._is_warm = False

    def solve(self, equations: RowSystem, variances: Array, wants_inverse: bool) -> tuple[Solved, Array]:
        middle = np.argsort(variances.sum(axis=1))[len(variances) // 2]
        if not self._is_warm:
            self._is_warm = True
            self.solve(equations, variances[[middle]], False)
        count = len(variances)
        sites = self._start[..., None].repeat(count, axis=2)
        solved = equations.solve(variances, sites[0], sites[1] / sites[0], True)
        heights, earlier, lengths = (
            np.full((self.count, count), np.nan),
            np.zeros(sites.shape),
            np.ones(count),
        )
        active = np.flatnonzero(np.isfinite(solved.of_effects) & (variances.max(axis=1) < _LARGEST_VARIANCE))
        latest = Solved(*(each[..., active] for each in solved))
        for sweep in range(_MOST_SWEEPS):
            logs, change, scaled = self._sweep(equations, latest, sites[..., active])
            errors = np.abs(scaled).sum(axis=(0, 1))
            is_settled = errors < _TOLERANCE
            heights[:, active[is_settled]] = logs[:, is_settled] + self._constants[:, None]
            for filled, part in zip(solved, latest, strict=True):
                filled[..., active[is_settled]] = part[..., is_settled]
            if sweep:  # the length of a step is Barzilai and Borwein's (1988)
                fall = earlier[..., active] - scaled
                secant = (earlier[..., active] * fall).sum(axis=(0, 1)) / (fall**2).sum(axis=(0, 1))
                longest = np.where(np.abs(scaled).max(axis=(0, 1)) < _NEAR, _LONGEST_STEP, 1.0)
                lengths[active] = np.clip(lengths[active] * np.abs(secant), _SHORTEST_STEP, longest)
            earlier[..., active] = scaled
            # A long step must not take a weight below zero.
            step = change * lengths[active]
            sites[..., active] += np.where((sites[0][:, active] + step[0] > 0), step, change)
            if not len(active := active[errors >= _TOLERANCE]):
                break
            weights, products = sites[..., active]
            latest = equations.solve(variances[active], weights, products / weights, True)
        if np.isfinite(heights[:, middle]).all():
            self._start = sites[..., middle]
        return solved, heights

    def _sweep(self, equations: RowSystem, solved: Solved, sites: Array) -> tuple[Array, Array, Array]:
        """Each site's log integral, and the change that would match its moments; also in its own SDs."""
        spreads, means = np.maximum(equations.spreads(solved), _LEAST_SPREAD), self.matrix @ solved.unknowns
        logs, (centres, scores, weights) = self._tilted(self._prepared, solved, means, spreads, slice(None))
        weights = np.maximum(weights, _LEAST_WEIGHT)
        change = np.array([weights, scores + weights * (centres - self._offset)]) - sites
        return logs, change, np.array([change[0] * spreads, (change[1] - change[0] * means) * spreads**0.5])

    def _tilted(
        self, prepared: Array, solved: Solved, means: Array, spreads: Array, site: Array | slice
    ) -> tuple[Array, Array]:
        """`_integrals` of these responses against the cavities of these sites."""
        sds, precisions = np.sqrt(spreads[site]), 1 - (solved.weights * spreads)[site]
        return self._integrals(
            prepared, (means + self._offset)[site], sds, solved.scores[site] * sds, precisions
        )

    def _integrals(self, prepared: Array, *given: Array) -> tuple[Array, Array]:
        """As `match_moments`, from means, SDs, slopes and precisions, with a row for each response."""
        from bvc._likelihood.families.tilted import Sites, match_moments

        shape = given[0].shape
        means, sds, slopes, precisions = (np.broadcast_to(each, shape).flatten() for each in given)
        places, responses = np.arange(sds.size + 1), prepared.repeat(shape[1], axis=0)
        sites = Sites(self.design.family.row_address, responses, places, places[:-1])
        matched, scratch, logs = np.empty((3, sds.size)), np.empty((2, sds.size)), np.empty(sds.size)
        match_moments(
            sites, means, sds, np.array([slopes, np.maximum(precisions, 1e-14)]), matched, scratch, logs
        )
        matched[:, np.isnan(logs)] = np.nan
        return logs.reshape(shape), matched.reshape(3, *shape)

    @cached_property
    def _remainders(self) -> tuple[Array, Array, Array, Array, Array]:
        """The rows that share their site; and for each kind of them, what is left of the site without one."""
        (events, trials), family = self._singles, self.design.family
        sharing = np.flatnonzero(np.bincount(self._site)[self._site] > 1)
        kinds = np.column_stack([self._site, events, trials])[sharing]
        _, members, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        row = sharing[members]
        site = self._site[row]
        prepared = family.prepared(self._events[site] - events[row], self._trials[site] - trials[row])
        kernels = family.values(self._rough[site], prepared).log_kernel if len(row) else 0.0
        constants = np.bincount(self._site, self._singly)[site] - self._singly[row] - kernels
        return sharing, kind.ravel(), site, prepared, constants

    def single_rows(self, equations: RowSystem, solved: Solved, heights: Array) -> Array:
        spreads = np.maximum(equations.spreads(solved), _LEAST_SPREAD)
        of_sites = heights + equations.beyond_heights(solved, solved.weights, spreads)
        densities, (sharing, kind, site, prepared, constants) = of_sites[self._site], self._remainders
        logs = self._tilted(prepared, solved, self.matrix @ solved.unknowns, spreads, site)[0]
        of_kinds = np.where(np.isnan(of_sites[site]), np.nan, heights[site] - logs - constants[:, None])
        densities[sharing] = of_kinds[kind]
        return densities

    def corrections(self, equations: RowSystem, variances: Array, fold: Array | None) -> tuple[float, Array]:
        """Those of `clusters`. Of terms that are nested, only the one that needs most is corrected."""
        design, count = self.design, len(self._site) if fold is None else int(fold.max()) + 1
        solved, heights = self.solve(equations, variances, True)
        cell, parts = require_rows(design).cell[self.row], {}
        for index, term in enumerate(design.terms if np.isfinite(heights).all() else ()):
            cluster = np.unique(term.codes[cell], return_inverse=True)[1]
            if cluster.max() + 1 < self.count:
                parts[index] = self._of_clusters(equations, variances, solved, cluster, fold)
        total, of_folds, corrected = 0.0, np.zeros(count), list[int]()
        for index in sorted(parts, key=lambda index: -abs(parts[index][0])):
            is_apart = ~(design.nested[index] | design.nested[:, index])
            if all(is_apart[k] and design.terms[k].name != design.terms[index].name for k in corrected):
                total, of_folds = total + parts[index][0], of_folds + parts[index][1]
                corrected.append(index)
        return total, of_folds

    def _of_clusters(
        self, equations: RowSystem, variances: Array, solved: Solved, cluster: Array, fold: Array | None
    ) -> tuple[float, Array]:
        spreads = np.maximum(equations.spreads(solved), _LEAST_SPREAD)
        loadings = clusters.loadings(equations, variances, solved, spreads, cluster)[:, None]
        sds, leverages, alone = np.sqrt(spreads), solved.weights * spreads, np.sqrt(1 - loadings**2)
        shared = loadings * clusters.NODES
        slopes, precisions = alone * (solved.scores * sds - leverages * shared), 1 - leverages * alone**2
        given = (self.matrix @ solved.unknowns + self._offset + sds * shared, sds * alone, slopes, precisions)
        constants = shared * (leverages * shared / 2 - solved.scores * sds)

        # Given the factor, the log of each site's mean ratio; and of that with no likelihood at all.
        ratios = constants + self._integrals(self._prepared, *given)[0]
        ratios -= clusters.over_factor(ratios)[:, None]
        emptied = constants + slopes**2 / (2 * precisions)
        products = clusters.sums_by(cluster) @ ratios
        of_clusters = clusters.over_factor(products)

        def gains(cluster: Array, removed: Array, left: Array) -> Array:
            without = clusters.over_factor(products[cluster] - removed + left) - clusters.over_factor(left)
            return np.nan_to_num(of_clusters[cluster] - without, posinf=0.0, neginf=0.0)

        if fold is None:
            sharing, kind, site, prepared, _ = self._remainders
            of_folds = gains(cluster, ratios, emptied)[self._site]
            left = constants[site] + self._integrals(prepared, *(each[site] for each in given))[0]
            of_folds[sharing] = gains(cluster[site], ratios[site], left)[kind]
        else:
            part, members = group_rows([fold, cluster], [len(self._site)] * 2, self.count)
            sums = clusters.sums_by(part)
            of_folds = np.bincount(fold[members], gains(cluster[members], sums @ ratios, sums @ emptied))
        return float(np.nansum(of_clusters)), of_folds
