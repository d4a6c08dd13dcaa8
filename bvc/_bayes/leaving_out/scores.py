"""How well the other rows predict each row or level."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bvc._bayes.leaving_out.folds import folds_of
from bvc._bayes.leaving_out.jacobian import log_jacobians, no_density_text
from bvc._bayes.leaving_out.reweighting import Reweighting
from bvc._bayes.results import arviz_bridge
from bvc._support.errors import MethodError, emit
from bvc._support.interrupts import interruptible
from bvc._support.threads import serial_blas

if TYPE_CHECKING:
    from bvc._bayes.results.backing import Live

_DRAWS, _DRAWS_A_PARAMETER = 150, 150


def loo(live: Live, by: Any) -> Any:
    """As `Posterior.loo`."""
    design, folds = live.design, folds_of(live.design, by)
    if np.isnan(jacobians := log_jacobians(design)).any():
        raise MethodError(no_density_text(design, np.isnan(jacobians)))
    with interruptible(), serial_blas(), np.errstate(all="ignore"):
        posterior = Reweighting(live, folds, False, _DRAWS + _DRAWS_A_PARAMETER * design.parameters.estimated)
        densities = posterior.conditionals.at(posterior.variances).log_densities
        elpd, within_sample, weights, k, is_sound = posterior.weigh(densities)
        if unsound := np.flatnonzero(~is_sound).tolist():
            for fold in unsound:
                integral = posterior.again(fold, posterior.conditionals.without(fold), weights[fold])
                elpd[fold], k[fold] = -integral.log, integral.k
            elpd[unsound] += posterior.log_of_whole(unsound)
    emit(posterior.cautions)
    return arviz_bridge.elpd_data(
        elpd + np.bincount(folds.codes, jacobians),
        k,
        float((within_sample - elpd).sum()),
        live.outcome.variances[..., 0].size,
        bool(posterior.cautions),
        {folds.name: folds.labels.to_numpy(dtype=str)}
        if folds.name
        else {"observation": np.arange(len(folds))},
    )
