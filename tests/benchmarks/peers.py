"""The tools that users would run instead. Each function returns None if its tool is not installed."""

import importlib.util
import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import timed, worst_ess


def _r(package, script, frame, *arguments, **environment):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder) / "data.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, arguments)]
        options = {"cwd": folder, "env": os.environ | environment, "capture_output": True, "check": True}
        result = json.loads(subprocess.run(command, text=True, **options).stdout)
        if (Path(folder) / "draws.csv").exists():
            result["draws"] = pd.read_csv(Path(folder) / "draws.csv").to_numpy()
        return result


def coded(y, groups):
    return pd.DataFrame({"y": y, **{f"g{k}": codes + 1 for k, codes in enumerate(groups)}})


def lme4(y, groups, repeats):
    """The median wall seconds of a warm REML fit, and its log-likelihood."""
    return _r("lme4", "lme4.R", coded(y, groups), repeats)


def structures(frame, call, repeats):
    """The mean CPU seconds of a warm fit by lme4 or nlme, and its log-likelihood."""
    return _r("lme4", "structures.R", frame, repeats, call, OPENBLAS_NUM_THREADS="1")


def jags(y, groups, draws, warmup, chains):
    """ESS per CPU second, with the glm module's block sampler and the better spelling of the prior."""
    frame, rates = coded((y - y.mean()) / y.std(), groups), []
    for scaled_gamma in (1, 0):
        # Idle BLAS threads spin, which would count as CPU time.
        result = _r("rjags", "jags.R", frame, draws, warmup, chains, scaled_gamma, OPENBLAS_NUM_THREADS="1")
        if result is None:
            return None
        rates.append(worst_ess(result["draws"].reshape(chains, draws, -1)) / result["seconds"])
    return max(rates)


def pymc_model(y, groups, centred):
    """The model as people write it by hand."""
    import pymc as pm

    with pm.Model() as model:
        sd = pm.HalfStudentT("sd", nu=3, sigma=1, shape=len(groups) + 1)
        mean = pm.Normal("mean", 0, 10)
        for k, codes in enumerate(groups):
            effects = pm.Normal(f"u{k}", 0, sd[k] if centred else 1, shape=int(codes.max()) + 1)
            mean += (effects if centred else effects * sd[k])[codes]
        pm.Normal("y", mean, sd[-1], observed=(y - y.mean()) / y.std())
    return model


def pymc_slopes_model(y, fixed, terms, centred):
    """The same with correlated effects. Each term is its levels' codes and its columns."""
    import pymc as pm

    with pm.Model() as model:
        mean, sds = fixed @ pm.Normal("beta", 0, 10, shape=fixed.shape[1]), []
        for k, (codes, columns) in enumerate(terms):
            shape = (int(codes.max()) + 1, columns.shape[1])
            half_t = pm.HalfStudentT.dist(nu=3, sigma=1, shape=shape[1])
            root, _, sd = pm.LKJCholeskyCov(f"root{k}", n=shape[1], eta=2, sd_dist=half_t)
            if centred:
                effects = pm.MvNormal(f"u{k}", 0, chol=root, shape=shape)
            else:
                effects = pm.Normal(f"u{k}", shape=shape) @ root.T
            mean += (effects[codes] * columns).sum(axis=1)
            sds.append(sd)
        residual = pm.HalfStudentT("residual", nu=3, sigma=1)
        pm.Deterministic("sd", pm.math.concatenate([*sds, residual[None]]))
        pm.Normal("y", mean, residual, observed=(y - y.mean()) / y.std())
    return model


def pymc_animal_model(y, fixed, root, nests):
    """An animal model with one record each: the Cholesky factor of A times standard normals."""
    import pymc as pm

    with pm.Model() as model:
        sd = pm.HalfStudentT("sd", nu=3, sigma=1, shape=3)
        mean = fixed @ pm.Normal("beta", 0, 10, shape=fixed.shape[1])
        mean += sd[0] * (root @ pm.Normal("animal", shape=len(root)))
        mean += sd[1] * pm.Normal("nest", shape=int(nests.max()) + 1)[nests]
        pm.Normal("y", mean, sd[2], observed=(y - y.mean()) / y.std())
    return model


def nutpie(build, draws, warmup, chains):
    """ESS per CPU second on the model that `build` makes, without compilation."""
    if not importlib.util.find_spec("nutpie"):
        return None
    import nutpie

    compiled = nutpie.compile_pymc_model(build(), var_names=["sd"])
    settings = {
        "draws": draws,
        "tune": warmup,
        "chains": chains,
        "seed": 1,
        "progress_bar": False,
        "save_warmup": False,
    }
    seconds, trace = timed(lambda: nutpie.sample(compiled, **settings), clock=time.process_time)
    return worst_ess(trace.posterior["sd"].to_numpy()) / seconds


def pingouin(data):
    """The wall seconds of the six forms, and their values."""
    if not importlib.util.find_spec("pingouin"):
        return None, None
    import pingouin

    pingouin.intraclass_corr(data[data["target"] < 50], "target", "rater", "rating")
    seconds, table = timed(lambda: pingouin.intraclass_corr(data, "target", "rater", "rating"), 9)
    return seconds, np.asarray(table["ICC"])
