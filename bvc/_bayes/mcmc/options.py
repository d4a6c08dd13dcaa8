"""The Gibbs sampler's own options, apart from it so that checking them does not import numba."""

from __future__ import annotations

from dataclasses import dataclass

from bvc._support.errors import check_choice, check_count


@dataclass(frozen=True)
class GibbsOptions:
    """`bvc.gibbs.sample` documents these."""

    collapse: str = "auto"
    thin: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        check_choice("collapse", self.collapse, ("auto", "all", "blocks"))
        for name in ("thin", "threads"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
