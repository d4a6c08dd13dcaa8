"""Henderson's (1953) three methods, and SAS's Type III, as choices of forms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bvc._classical.moments.equations import Row, Table
from bvc._classical.moments.forms import Form, Piece, crossed_piece
from bvc._classical.moments.projections import (
    Source,
    adjusted,
    at_means,
    covariate_basis,
    fixed_sources,
    fixed_span,
    grouping,
    identity,
    mean_sources,
    projector,
    random_sources,
    residual_form,
)
from bvc._design.compressed import compress, refuse_past_limit
from bvc._design.record import Design
from bvc._support.arrays import Array, dense
from bvc._support.errors import MethodError, check_choice
from bvc._support.subspaces import left_over, orthonormal


def residual_row(design: Design, form: Form, df: int) -> Row:
    """The last row of a table."""
    return Row("residual", df, form, design.parameters.residual)


def require_random_model(design: Design, method: str, instead: str) -> None:
    """Refuse fixed effects other than the mean, which would bias the method."""
    if design.fixed.rank > design.fixed.has_constant:
        raise MethodError(f"{method} is biased by fixed effects other than the mean. Use {instead}.")


def _method_one_rows(design: Design, uncorrected: Callable[[Source], Form]) -> list[Row]:
    """Each term's uncorrected sum of squares, less the rows of the terms that it contains."""
    done = {grouping(design, ()): Row("", 1, uncorrected(grouping(design, ())), None)}
    for source in random_sources(design):
        form, df = uncorrected(source), source.size
        for other, row in done.items():
            if source.contains(other):
                form, df = form - row.form, df - row.df
        done[source] = Row(source.name, df, form, source.term)
    return list(done.values())


def method_one(design: Design, residual: str = "remainder") -> Table:
    """Method I. The residual is the total less the other rows, or the squares within cells."""
    check_choice("residual", residual, ("remainder", "within"))
    require_random_model(design, "henderson1", "henderson2 or henderson3")
    rows = _method_one_rows(design, lambda source: projector(design, [source])[0])
    form, df = Form(within=1.0), design.residual.pure_df
    if residual == "remainder":
        form, df = form + identity(design), design.n
        for row in rows:
            form, df = form - row.form, df - row.df
    elif not df:
        raise MethodError(
            "No cell has two rows, so there are no squares within cells. Use residual='remainder'."
        )
    is_hierarchy = design.nested.sum() == len(design.terms) * (len(design.terms) - 1) // 2
    return Table(design, [*rows[1:], residual_row(design, form, df)], projectors=bool(is_hierarchy))


def method_two(design: Design) -> Table:
    """Method II: Method I on y - X* L y, whose residual coefficients allow for the estimated effects."""
    if not design.fixed.has_constant or not design.terms:
        raise MethodError("henderson2 needs a mean and a random term. Use henderson3.")
    slopes = orthonormal(dense(design.fixed.basis), design.ones[:, None] / np.sqrt(design.n))
    free = slopes - projector(design, random_sources(design))[0].apply(slopes)
    information = free.T @ free
    if len(information) and np.linalg.eigvalsh(information)[0] < 1e-10:
        raise MethodError(
            "henderson2 needs the fixed and random parts to share only the mean. Here a random term "
            "interacts with a fixed one, or is nested in it. Use henderson3."
        )
    fitted = free @ np.linalg.inv(information)

    def uncorrected(source: Source) -> Form:
        form = projector(design, [source])[0]
        if not len(information):
            return form
        means = form.apply(slopes)
        return form + Form({crossed_piece(means, fitted): -1.0, Piece(fitted, slopes.T @ means): 1.0})

    rows = _method_one_rows(design, uncorrected)[1:]
    return Table(design, [*rows, residual_row(design, *residual_form(design))], projectors=False)


def method_three(design: Design, adjust: str = "sequential", *, with_fixed: bool = True) -> Table:
    """Method III: each random term is adjusted for X and for some of the other terms."""
    check_choice("adjust", adjust, ("sequential", "partial", "fitting_constants"))
    fixed, random = fixed_sources(design) if with_fixed else [], random_sources(design)
    everything = [*fixed, *random]

    def order(source: Source) -> int:
        carried = {name for other in random if source.contains(other) for name in other.factors}
        return len(carried | set(source.factors)) + len(source.covariates)

    rows = []
    for place, source in enumerate(everything):
        if adjust == "sequential":
            given = everything[:place]
        else:
            given = [other for other in everything if other is not source and not _covers(other, source)]
            if adjust == "fitting_constants":
                given = [other for other in given if order(other) <= order(source)]
            given = [at_means(design, other, source) for other in given]
        if source.term is None:
            given = [*mean_sources(design), *given]
        else:
            given = [fixed_span(design), *(other for other in given if other.term is not None)]
        form, df = adjusted(design, source, given)
        rows.append(Row(source.name, df, form, source.term))
    return Table(design, _finish(design, rows, everything), projectors=True)


def _covers(source: Source, other: Source) -> bool:
    """Whether `source` contains `other` and spans it too, as contrasts within a parent do not."""
    return source.contains(other) and (source.is_grouping or bool(source.covariates))


def _finish(design: Design, rows: list[Row], sources: list[Source]) -> list[Row]:
    """Show a fixed term that lies in a random one below its parent, and add the residual."""

    def position(place: int) -> float:
        parents = [at for at, other in enumerate(sources) if at > place and sources[place].contains(other)]
        return max(parents) + 0.5 if parents else place

    ordered = [rows[place] for place in sorted(range(len(rows)), key=position)]
    return [*ordered, residual_row(design, *residual_form(design))]


def type_three(design: Design) -> Table:
    """SAS's Type III, by LaMotte's formula P[X0 X1 X2] - P[X0, X2 X2' N].

    X1 is the source, X2 the sources that contain it, X0 the others, and N spans what [X0 X1] leaves.
    """
    everything, rows = [*fixed_sources(design), *random_sources(design)], []
    if any(_covers(other, source) for other in everything for source in everything):
        refuse_past_limit(design, "Type III")
    for source in everything:
        above = [other for other in everything if _covers(other, source)]
        others = [at_means(design, each, source) for each in everything if each not in (source, *above)]
        others = [*mean_sources(design), *others]
        form, df = adjusted(design, source, others)
        if above and df:
            form, df = _type_three_form(design, source, above, others)
        rows.append(Row(source.name, df, form, source.term))
    return Table(design, _finish(design, rows, everything), projectors=True)


def _type_three_form(
    design: Design, source: Source, above: list[Source], others: list[Source]
) -> tuple[Form, int]:
    space, (fitted, _) = compress(design, "Type III"), projector(design, others)

    def rotated(each: Source) -> Array:
        if each.noise is None:
            return space.rotate(each.columns)
        # Only what X0 leaves of a column matters, and that no longer depends on the covariate's origin.
        columns = left_over(dense(each.columns), fitted.apply)
        return space.rotate(columns * (np.linalg.norm(columns, axis=0) > each.noise))

    plain = [space.rotate(each.columns) for each in others if each.noise is None]
    adjusting = np.hstack([*plain, space.rotate(covariate_basis(design, others))])
    tested, containing = rotated(source), np.hstack([rotated(each) for each in above])
    beyond = orthonormal(containing, orthonormal(np.hstack([adjusting, tested])))
    kept = orthonormal(np.hstack([adjusting, containing @ (containing.T @ beyond)]))
    basis = space.weights @ orthonormal(np.hstack([tested, containing]), kept)
    return Form({Piece(space.columns, basis @ basis.T): 1.0}), basis.shape[1]
