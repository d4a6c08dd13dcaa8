"""The collapsed Gibbs sampler, for any model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bvc._bayes.priors.spelling import PriorLike
    from bvc._bayes.results.posterior import Posterior
    from bvc._model import Model

__all__ = ["sample"]


def sample(
    model: Model,
    prior: PriorLike = None,
    *,
    collapse: str = "auto",
    thin: int | None = None,
    threads: int | None = None,
    **arguments: Any,
) -> Posterior:
    """Sample the posterior with the Gibbs sampler; the same as ``model.sample(method="gibbs")``.

    Parameters
    ----------
    model : Model
    prior : Prior, str or mapping, optional
    collapse : {"auto", "all", "blocks"}
        "all" integrates out every effect and moves in the variances alone. "blocks" takes each set
        of nested terms in turn, given the others, in time linear in the data. "auto" takes "all" for
        small designs, and for those that mix badly during warm-up.
    thin : int, optional
        Sweeps per draw. By default warm-up chooses enough for about 0.4 effective draws per draw.
    threads : int, optional
        Chains run at once; by default one per core. The draws do not depend on it.
    **arguments
        `draws`, `warmup`, `chains`, `seed` and the rest, as in `Model.sample`.

    Returns
    -------
    Posterior
    """
    return model.sample(prior, method="gibbs", collapse=collapse, thin=thin, threads=threads, **arguments)
