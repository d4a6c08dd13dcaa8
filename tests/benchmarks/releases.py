"""This checkout beside an earlier commit, job by job. Each job runs in a process of its own, warm."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(1, str(HERE.parent))

import numpy as np  # noqa: E402
import scale  # noqa: E402
import speed  # noqa: E402
import trials  # noqa: E402
from measuring import heading, row, timed, worst_ess  # noqa: E402
from references import usual_model  # noqa: E402
from startup import wall  # noqa: E402

import bvc  # noqa: E402

EARLIER = os.environ.get("BVC_EARLIER", "ce9d845")


def per_effective_draws(formula, data, repeats=1, **options):
    """CPU seconds for 1,000 effective draws of the worst variance, from DataFrame to draws."""
    costs = []
    for seed in range(repeats):
        start = time.process_time()
        post = bvc.Model(formula, data).sample(seed=seed, **options)
        costs.append(1000 * (time.process_time() - start) / worst_ess(speed.variances(post)))
    return float(np.median(costs))


def summary(formula, data):
    return timed(bvc.Model(formula, data).fit().summary)[0]


def fitting(formula, data, method="reml", repeats=1):
    return timed(lambda: bvc.Model(formula, data).fit(method).fixed_effects(), repeats)[0]


def command(*arguments, data, cold=False):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/data.csv", index=False)
        words = [word.format(folder) for word in ("-m", "bvc", arguments[0], "{}/data.csv", *arguments[1:])]
        return wall(words, **({"NUMBA_CACHE_DIR": f"{folder}/numba"} if cold else {}))


def on_sets(names, job):
    return {name: lambda name=name: job(*speed.problem(name)[1::-1], name) for name in names}


WAITS = {
    "summary, 8 terms over 14 years": lambda: summary(trials.MANY_YEARS, trials.many_years()),
    "summary, augmented trial": lambda: summary(trials.AUGMENTED, trials.augmented()),
    "sampling, 273 fixed genotypes": lambda: per_effective_draws(trials.AUGMENTED_FIXED, trials.augmented()),
    "sampling, 100 disconnected crossings": lambda: per_effective_draws(
        trials.CROSSED, trials.disconnected()
    ),
    "sampling, ten million nested rows": lambda: per_effective_draws(
        scale.FORMULAS["nested"], scale.simulate("nested", 10_000_000)
    ),
    "bvc report, 1,000 by 1,000 levels": lambda: command(
        "report", trials.CROSSED, "-o", "{}/report.html", data=trials.crossed_at_random()
    ),
    "REML, a fixed factor of 3,000 levels": lambda: fitting("y ~ f + (1|a)", trials.large_factor()),
}
OTHERS = {
    "sampling": on_sets(
        speed.SETS, lambda f, d, name: per_effective_draws(f, d, 5, draws=speed.SETS[name][1])
    ),
    "REML": on_sets(
        speed.SETS,
        lambda f, d, name: timed(lambda: bvc.Model(f, d).fit(), 3 if name == "InstEval" else 101)[0],
    ),
    "minque1": on_sets(["InstEval"], lambda f, d, _: timed(lambda: bvc.Model(f, d).fit("minque1"), 3)[0]),
    "henderson3": on_sets(
        ["InstEval"], lambda f, d, _: timed(lambda: bvc.Model(f, d).fit("henderson3"), 3)[0]
    ),
    "sensitivity": on_sets(
        ["dyestuff2", "pastes", "worker_efficiency", "production_output"],
        lambda f, d, _: timed(lambda: bvc.sensitivity(bvc.Model(f, d), seed=1), 3)[0],
    ),
    "warm bvc fit": on_sets(
        ["blood_ph"], lambda f, d, _: np.median([command("fit", f, data=d) for _ in range(3)])
    ),
    "first bvc fit": on_sets(["blood_ph"], lambda f, d, _: command("fit", f, data=d, cold=True)),
    "a million rows": {
        kind: lambda kind=kind: per_effective_draws(scale.FORMULAS[kind], scale.simulate(kind, 1_000_000))
        for kind in scale.FORMULAS
    },
}
JOBS = WAITS | {f"{kind}, {name}": job for kind, jobs in OTHERS.items() for name, job in jobs.items()}


def compare(names):
    root = HERE.parents[1]
    archive = subprocess.run(["git", "archive", EARLIER, "bvc"], cwd=root, check=True, capture_output=True)
    heading("Job", f"{EARLIER}, s", "Now, s", "Gain")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        for name in names:
            seconds = []
            for package in (folder, str(root)):
                done = subprocess.run(
                    [sys.executable, __file__, name],
                    env=os.environ | {"PYTHONPATH": package},
                    check=True,
                    stdout=subprocess.PIPE,
                )
                seconds.append(json.loads(done.stdout))
            row(name, *seconds, seconds[0] / seconds[1])


def waits():
    compare(WAITS)


def earlier():
    compare([name for name in JOBS if name not in WAITS])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in ("dyestuff", "pastes"):
        bvc.sensitivity(usual_model(name), ["neutral"], draws=100)
        usual_model(name).fit().summary()
    print(json.dumps(float(JOBS[sys.argv[1]]())))
