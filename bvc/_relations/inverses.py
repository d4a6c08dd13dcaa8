"""Tell a matrix of relationships from its inverse, which is what most breeders' programs save.

Among relationships, a few pairs are far more alike than the rest, and the diagonal is nearly even. In the
inverse those pairs are far below the rest, and the diagonal grows with each individual's relatives.
"""

from __future__ import annotations

import re

import numpy as np
from scipy import linalg

from bvc._support.arrays import Array
from bvc._support.errors import DataError

_NAME_OF_INVERSE = re.compile(r"(?i)(?<![a-z])(([aghk]|a22|grm)?inv(erse)?|giv)(?![a-z])")
_FILE_OF_INVERSE = re.compile(r"([AGH]|A22)i(?![a-z])")  # as BLUPF90 names them
_SAMPLE, _CLEARLY = 1500, 3.0  # levels; and standard errors of a skewness
_LARGEST_DIAGONAL = 2.5  # that of inbred lines is 2


def as_covariances(values: Array, heading: str, file: str, is_listed: bool, cautions: list[str]) -> Array:
    """The matrix; or its inverse, if it is one.

    `heading` is the name above the values of a matrix that `is_listed` as triplets, or else in its corner.
    """
    if heading.casefold().startswith("cov"):
        return values
    if _NAME_OF_INVERSE.search(heading):
        if (inverse := _inverse(values)) is None:
            raise DataError(
                "The matrix is called an inverse, but is not positive definite. Check its values."
            )
        return inverse
    if _is_plainly_covariance(values):
        return values
    is_named = bool(_NAME_OF_INVERSE.search(file) or _FILE_OF_INVERSE.match(file))
    skewness, is_lifted = _skewness(values), _is_inverse_of_centred(values)
    is_odd = skewness < _CLEARLY or values.diagonal().mean() > _LARGEST_DIAGONAL
    if not (is_named or is_lifted or skewness < -_CLEARLY or (is_listed and is_odd)):
        return values
    if (inverse := _inverse(values)) is None:
        return values
    is_evident = skewness < -_CLEARLY and (is_lifted or _unevenness(inverse) < _unevenness(values) / 2)
    if is_listed and (is_evident or (is_named and skewness < 0)):
        cautions.append(
            "The matrix holds the inverse of the relationships, so it was inverted. To take it as it is, "
            'give the column of values the name "covariance".'
        )
        return inverse
    # A square table seldom holds an inverse, so it takes more to put one in doubt.
    is_suspect = (is_lifted and skewness < _CLEARLY) or (skewness < -3 * _CLEARLY and values.min() < 0)
    if not (is_listed or is_named or is_evident or is_suspect):
        return values
    place = "the column of values" if is_listed else "the column of labels (a DataFrame's index)"
    raise DataError(
        "The matrix may be the inverse of the relationships, as breeders' programs save it. Say which it is: "
        f'give {place} the name "inverse" or "covariance".'
    )


def _even_sum(values: Array) -> float:
    """The sum that every row has, over the mean diagonal; or NaN if the sums differ."""
    sums = values.sum(axis=1) / values.diagonal().mean()
    return float(sums.mean()) if np.ptp(sums) < 0.05 else np.nan


def _is_inverse_of_centred(values: Array) -> bool:
    """Markers are centred, so the rows of their matrix sum to the little that is added before inverting."""
    return _even_sum(values) > 2 and _unevenness(values) > 1e-4


def _is_plainly_covariance(values: Array) -> bool:
    """It is centred; or it has no negative entry, and the size of relationships."""
    if values.diagonal().min() <= 0 or abs(_even_sum(values)) < 0.25:
        return True
    is_usual = values.diagonal().mean() <= _LARGEST_DIAGONAL and not _is_inverse_of_centred(values)
    return bool(values.min() == 0 or (values.min() > 0 and is_usual))


def _skewness(values: Array) -> float:
    """That of the correlations, in standard errors. Of many levels, only the last are taken."""
    block = values[-_SAMPLE:, -_SAMPLE:] if len(values) > 2 * _SAMPLE else values
    roots = np.sqrt(block.diagonal())
    pairs = (block / roots / roots[:, None])[np.tri(len(block), k=-1, dtype=bool)]
    gaps = pairs - pairs.mean()
    return float((gaps * gaps * gaps).mean() / max(gaps.std(), 1e-9) ** 3 * np.sqrt(len(pairs) / 6))


def _unevenness(values: Array) -> float:
    return float(values.diagonal().std() / values.diagonal().mean())


def _inverse(values: Array) -> Array | None:
    """None if the matrix is singular or nearly so, which no inverse is."""
    factor, failed = linalg.lapack.dpotrf(values, lower=True)
    if failed or (factor.diagonal() ** 2 < 1e-9 * values.diagonal()).any():
        return None
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T
