"""A pedigree as numbers, and products with its relationship matrix A, which is never formed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bvc._relations import passes
from bvc._relations.labels import LabelTexts
from bvc._support.arrays import Array, Matrix
from bvc._support.errors import DataError, listing
from bvc._tables.origin import Origin

# Thirty generations of selfing leave less than this, and A^-1 then has too few digits.
_LEAST_MENDELIAN = 1e-9
_YOUNG_AT_ONCE = 20_000  # so that Ctrl-C is answered


@dataclass(frozen=True, eq=False)
class OtherNaming:
    """A second label for each individual, and which of them have records, if the pedigree says so."""

    column: str
    labels: LabelTexts
    has_records: Array | None = None


@dataclass(frozen=True, eq=False)
class Ancestry:
    """n individuals and their parents.

    Attributes
    ----------
    parents : each one's sire and dam, with n for an unknown one, (n, 2)
    generations : 0 for a founder, and else one more than the later parent's
    columns : how the table was read, in words
    """

    labels: LabelTexts
    parents: Array
    generations: Array
    columns: str
    origin: Origin | None
    other: OtherNaming | None = None

    kind = "pedigree"

    def __len__(self) -> int:
        return len(self.parents)

    def named_as(self, levels: LabelTexts) -> Ancestry:
        """The pedigree under that one of its two namings which these levels use."""
        if self.other is None:
            return self
        namings = (self, self._renamed)
        places = [naming.labels.find(levels) for naming in namings]
        matches = [int((rows >= 0).sum()) for rows in places]
        if np.array_equal(places[0], places[1]) or min(matches) < 0.9 * max(matches):
            return namings[int(np.argmax(matches))]
        if self.other.has_records is not None:
            fits = [np.array_equal(np.sort(rows), np.flatnonzero(self.other.has_records)) for rows in places]
            if sum(fits) == 1:
                return namings[fits.index(True)]
        raise DataError(
            f"The pedigree has a second ID for each individual, in {self.other.column}, and the records' IDs "
            "could be either. Name the column that the records use, and the parents', with columns= in "
            f"bvc.Pedigree (--related-read columns=ID,SIRE,DAM). It was read as {self.describe()}."
        )

    @cached_property
    def _renamed(self) -> Ancestry:
        assert self.other is not None
        words = f"{self.columns}; the records have the IDs of {self.other.column}"
        return replace(self, labels=self.other.labels, columns=words, other=None)

    @cached_property
    def order(self) -> Array:
        """The individuals by generation, and so each after its parents."""
        return np.argsort(self.generations, kind="stable")

    @cached_property
    def by_generation(self) -> list[Array]:
        """The individuals of each generation."""
        return np.split(self.order, np.cumsum(np.bincount(self.generations))[:-1])

    @cached_property
    def inbreeding(self) -> Array:
        """F."""
        size = len(self)
        inbreeding, path, listed = np.append(np.zeros(size), -1.0), *np.empty((2, size), dtype=np.int64)
        scratch = (np.zeros(size + 1), np.arange(size + 1) == size, path, listed)
        for young in self.by_generation[1:]:
            young = young[(self.parents[young] < size).all(axis=1)]
            young = young[np.argsort(self.parents[young, 0], kind="stable")]
            for first in range(0, len(young), _YOUNG_AT_ONCE):
                passes.fill_inbreeding(self.parents, young[first:][:_YOUNG_AT_ONCE], inbreeding, scratch)
        return inbreeding[:size]

    @cached_property
    def mendelian(self) -> Array:
        """D: the variance of each individual about its parents' mean."""
        return 0.5 - 0.25 * np.append(self.inbreeding, -1.0)[self.parents].sum(axis=1)

    def inverse(self, among: Array) -> Matrix:
        """The inverse of A among these individuals, in their order. Their parents must be among them."""
        if (is_fixed := self.mendelian[among] < _LEAST_MENDELIAN).any():
            raise DataError(
                f"The parents of {listing(self.labels.texts[among[is_fixed]], 4)} are so inbred that their "
                "offspring do not vary, so the pedigree's matrix has no inverse. Give such a line one ID."
            )
        count, number = len(among), np.full(len(self) + 1, len(among))
        number[among] = np.arange(count)
        columns = np.column_stack([np.arange(count), number[self.parents[among]]])
        values = np.outer(self.mendelian[among] ** -0.5, [1.0, -0.5, -0.5])
        places = (np.arange(count).repeat(3), columns.ravel())
        half = sparse.csr_array((values.ravel(), places), shape=(count, count + 1))[:, :count]
        return sparse.csr_array(half.T @ half)

    def passed_down(self, values: Array, order: Array | None = None) -> Array:
        """A copy in which everyone, or those in `order`, has gained the mean of the parents' values."""
        padded = self._padded(values)
        passes.pass_down(self.parents, self.order if order is None else order, padded)
        return padded[:-1].reshape(values.shape)

    def times(self, values: Array) -> Array:
        """A times the values, whose first axis runs over the individuals."""
        padded = self._padded(values)
        passes.pass_up(self.parents, self.order, padded)
        padded[:-1] *= self.mendelian[:, None]
        passes.pass_down(self.parents, self.order, padded)
        return padded[:-1].reshape(values.shape)

    def _padded(self, values: Array) -> Array:
        padded = np.zeros((len(self) + 1, values[0].size))
        padded[:-1] = values.reshape(len(self), -1)
        return padded

    def with_ancestors(self, individuals: Array) -> Array:
        """These and all their ancestors, in the pedigree's order."""
        is_wanted = np.zeros(len(self) + 1, dtype=bool)
        is_wanted[individuals] = True
        for young in reversed(self.by_generation):
            is_wanted[self.parents[young[is_wanted[young]]]] = True
        return np.flatnonzero(is_wanted[:-1])

    def are_unrelated(self, individuals: Array) -> bool:
        """Whether no two of these share an ancestor, or descend from each other."""
        # An ancestor of two of them gets two different numbers from below.
        least, most = np.full(len(self) + 1, len(self)), np.full(len(self) + 1, -1)
        least[individuals] = most[individuals] = individuals
        for young in reversed(self.by_generation):
            np.minimum.at(least, self.parents[young].ravel(), least[young].repeat(2))
            np.maximum.at(most, self.parents[young].ravel(), most[young].repeat(2))
        return not (least < most)[:-1].any()

    def describe(self) -> str:
        """Its size and its source, in words."""
        founders, inbred = int((self.generations == 0).sum()), int((self.inbreeding > 0).sum())
        source = "" if self.origin is None else f" ({self.origin.name})"
        return (
            f"a pedigree of {len(self):,} individuals in {len(self.by_generation):,} generations{source}, "
            f"with {founders:,} founders and {inbred:,} inbred; {self.columns}"
        )

    def content(self) -> bytes:
        """What a fingerprint covers. It ignores the order of the rows."""
        texts = np.append(self.labels.texts, "")
        rows = sorted(map("\0".join, zip(texts, *texts[self.parents.T], strict=False)))
        return "\n".join(rows).encode(errors="replace")


def generations_of(labels: LabelTexts, parents: Array) -> Array:
    """Each individual's generation. Refuses a loop."""
    size = len(parents)
    offspring = np.bincount(parents.ravel(), minlength=size + 1)
    queue, generations = np.zeros((2, size + 1), int)
    if passes.count_generations(parents, offspring, queue, generations) == size:
        return generations[:size]
    child = np.arange(size).repeat(2)
    links = sparse.csr_array((np.ones(2 * size), (child, parents.ravel())), shape=(size + 1, size + 1))
    loop_of = connected_components(links, connection="strong")[1]
    is_in_loop = (loop_of[parents] == loop_of[:size, None]).any(axis=1)
    # Parents within one such set lead round and round, so the walk comes back to a place that it has been.
    walk, individual = dict[int, None](), int(is_in_loop.argmax())
    while individual not in walk:
        walk[individual] = None
        individual = next(int(each) for each in parents[individual] if loop_of[each] == loop_of[individual])
    loop = labels.texts[[*list(walk)[list(walk).index(individual) :], individual]]
    path = " -> ".join(loop if len(loop) <= 14 else [*loop[:6], "...", *loop[-6:]])
    raise DataError(
        f"The pedigree has a loop: {loop[0]} is its own ancestor ({path}, from offspring to parent). Correct "
        "the parents of one of these, or give each individual its own ID."
    )
