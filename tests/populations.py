"""Simulated pedigrees and markers, and relationships by the tabular method. Nothing here uses bvc."""

import numpy as np
import pandas as pd


def tabular(pedigree):
    """A, from rows of (id, sire, dam) in which parents come first."""
    place, A = {}, np.zeros((len(pedigree) + 1,) * 2)
    for i, (own, *parents) in enumerate(pedigree.itertuples(index=False)):
        (s, d), place[own] = (place.get(parent, -1) for parent in parents), i
        A[i, :i] = A[:i, i] = (A[s, :i] + A[d, :i]) / 2
        A[i, i] = 1 + A[s, d] / 2
    return pd.DataFrame(A[:-1, :-1], list(place), list(place))


def inbred_pedigree(rng, ids, founders=4, selfing=False):
    """Each individual has earlier ones as parents, of which some are unknown. Sires have even places."""
    rows = []
    for place, own in enumerate(ids):
        parents = [None, None]
        for sex in range(2 * (place >= founders)):
            parents[sex] = rng.choice(ids[sex:place:2][-5:]) if rng.random() < 0.85 else None
        rows.append((own, *([parents[0]] * 2 if selfing and rng.random() < 0.2 else parents)))
    return pd.DataFrame(rows, columns=["id", "sire", "dam"], dtype=object)


def herd(rng, generations, size, sires, heritability=0.4):
    """Random mating in discrete generations, with a record `y` of variance 1 for each. 0 is unknown."""
    parents, values = np.zeros((generations * size, 2), dtype=int), np.zeros(generations * size + 1)
    for first in range(0, len(parents), size):
        young, spread = slice(first, first + size), np.sqrt(heritability)
        if first:
            earlier = 1 + np.arange(first - size, first)
            parents[young, 0] = rng.choice(rng.choice(earlier[::2], sires, replace=False), size)
            parents[young, 1] = rng.choice(earlier[1::2], size)
            spread /= np.sqrt(2)  # inbreeding is slight in a large herd, and is left out here
        values[1:][young] = values[parents[young]].mean(axis=1) + spread * rng.normal(size=size)
    table = pd.DataFrame({"animal": 1 + np.arange(len(parents)), "sire": parents[:, 0], "dam": parents[:, 1]})
    noise = np.sqrt(1 - heritability) * rng.normal(size=len(parents))
    return table.assign(y=values[1:] + noise, truth=values[1:], sex=np.where(table["animal"] % 2, "M", "F"))


def fostered_broods(rng, pairs=106, chicks=828, nests=104):
    """Records and a pedigree in the shape of Hadfield's blue tits: half of each brood is reared elsewhere."""
    pair = np.sort(np.append(np.arange(pairs), rng.integers(pairs, size=chicks - pairs)))
    nest = (pair + (rng.random(chicks) < 0.5) * np.where(pair % 2, -1, 1)) % nests
    value = rng.normal(0, np.sqrt(0.22), pairs)[pair] + rng.normal(0, np.sqrt(0.22), chicks)
    sex = rng.choice(["F", "M", "U"], chicks, p=[0.47, 0.47, 0.06])
    tarsus = 0.77 * (sex == "M") + value + rng.normal(0, 0.26, nests)[nest] + rng.normal(0, 0.59, chicks)
    ids = [f"C{number}" for number in range(chicks)]
    pedigree = pd.DataFrame({"id": ids, "sire": [f"S{k}" for k in pair], "dam": [f"D{k}" for k in pair]})
    return pd.DataFrame({"animal": ids, "fosternest": nest, "sex": sex, "tarsus": tarsus}), pedigree


def markers(rng, ids, count, families=4):
    """Calls of 0, 1 or 2, with allele frequencies that differ between families."""
    ids = list(ids)
    frequencies = rng.beta(0.8, 0.8, (families, count))[np.arange(len(ids)) % families]
    return pd.DataFrame(rng.binomial(2, frequencies), ids, [f"m{number}" for number in range(count)])


def from_markers(calls):
    """W W' over the mean of its diagonal."""
    centred = (calls - calls.mean()).fillna(0.0)
    products = centred @ centred.T
    return products / np.diag(products).mean()
