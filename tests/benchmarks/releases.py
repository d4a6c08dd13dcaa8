"""This checkout beside an earlier commit, job by job.

The machine's speed drifts, so the two sides take turns on one core, and the least figure of each counts.
Each round has a fresh pair of warm processes. BVC_JOBS is a regular expression that picks jobs by name,
BVC_ROUNDS is the number of rounds, and BVC_EARLIER is the commit.
"""

import compileall
import contextlib
import functools
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(1, str(HERE.parent))

import moment_methods  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import scale  # noqa: E402
import speed  # noqa: E402
import trials  # noqa: E402
from measuring import cpu_seconds, heading, row, timed, worst_ess  # noqa: E402
from references import usual_model  # noqa: E402
from startup import wall  # noqa: E402

import bvc  # noqa: E402

EARLIER = os.environ.get("BVC_EARLIER", "ce9d845")
ROUNDS = int(os.environ.get("BVC_ROUNDS", "3"))
PICKED = re.compile(os.environ.get("BVC_JOBS", ""))
# In each round a job is repeated until the two sides have spent this long on it.
SECONDS_OF_TURNS = 3.0
# An idle BLAS thread spins, which would count as work.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

problem = functools.cache(speed.problem)


def cost(function):
    return timed(function, clock=cpu_seconds)[0]


def per_effective_draws(formula, data, seeds=1, **options):
    """CPU seconds for 1,000 effective draws of the worst variance, from DataFrame to draws."""
    seconds = effective = 0.0
    for seed in range(seeds):
        start = cpu_seconds()
        post = bvc.Model(formula, data).sample(seed=seed, threads=1, **options)
        seconds += cpu_seconds() - start
        effective += worst_ess(speed.variances(post))
    return 1000 * seconds / effective


def summary(formula, data):
    return cost(bvc.Model(formula, data).fit().summary)


def fitting(formula, data):
    return cost(lambda: bvc.Model(formula, data).fit().fixed_effects())


def estimating(formula, data, method, repeats=1):
    return min(cost(lambda: bvc.Model(formula, data).fit(method)) for _ in range(repeats))


def command(*arguments, data, cold=False):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/data.csv", index=False)
        words = [word.format(folder) for word in ("-m", "bvc", arguments[0], "{}/data.csv", *arguments[1:])]
        return cost(lambda: wall(words, **({"NUMBA_CACHE_DIR": f"{folder}/numba"} if cold else {})))


def on_sets(names, job):
    return {name: lambda name=name: job(*problem(name)[1::-1], name) for name in names}


def on_layouts(job):
    return {kind: lambda kind=kind: job(kind) for kind in scale.FORMULAS}


def moment_estimates(rows):
    formula, data = scale.FORMULAS["crossed"], scale.simulate("crossed", rows)
    return cost(lambda: list(map(bvc.Model(formula, data).fit, moment_methods.METHODS)))


def sweep(rows):
    model = bvc.Model(scale.FORMULAS["crossed"], scale.simulate("crossed", rows))
    return scale.sweep_seconds(model, cpu_seconds)


def nested_anova(data):
    return cost(lambda: bvc.Model("y ~ (1|a/b)", data).anova())


def icc(data):
    return cost(lambda: bvc.icc(data, "target", "rater", "rating", posterior=False))


def two_raters():
    rng, target = np.random.default_rng(0), np.repeat(np.arange(60_000), 2)
    rating = rng.normal(size=60_000)[target] + rng.normal(size=len(target))
    return pd.DataFrame({"target": target, "rater": np.tile([0, 1], 60_000), "rating": rating})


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
        speed.SETS, lambda f, d, name: per_effective_draws(f, d, 3, draws=speed.SETS[name][1])
    ),
    "REML": on_sets(speed.SETS, lambda f, d, name: estimating(f, d, "reml", 1 if name == "InstEval" else 5)),
    "minque1": on_sets(["InstEval"], lambda f, d, _: estimating(f, d, "minque1")),
    "henderson3": on_sets(["InstEval"], lambda f, d, _: estimating(f, d, "henderson3")),
    "three moment methods": {"a million crossed rows": lambda: moment_estimates(1_000_000)},
    "anova": {"100,000 nested levels": lambda: nested_anova(moment_methods.nested(100_000))},
    "icc": {"60,000 targets": lambda: icc(two_raters())},
    "sensitivity": on_sets(
        ["dyestuff2", "pastes", "worker_efficiency", "production_output"],
        lambda f, d, _: cost(lambda: bvc.sensitivity(bvc.Model(f, d), seed=1)),
    ),
    "bvc --help": {"no data": lambda: cost(lambda: wall(["-m", "bvc", "--help"]))},
    "warm bvc fit": on_sets(["blood_ph"], lambda f, d, _: command("fit", f, data=d)),
    "first bvc fit": on_sets(["blood_ph"], lambda f, d, _: command("fit", f, data=d, cold=True)),
    "a million rows": on_layouts(
        lambda kind: per_effective_draws(scale.FORMULAS[kind], scale.simulate(kind, 1_000_000))
    ),
    "a sweep": {"a million crossed rows": lambda: sweep(1_000_000)},
}
# These take minutes, so they run in the first round only.
LONGEST = {
    "three moment methods, ten million crossed rows": lambda: moment_estimates(10_000_000),
    "sampling, ten million crossed rows": lambda: per_effective_draws(
        scale.FORMULAS["crossed"], scale.simulate("crossed", 10_000_000)
    ),
}
JOBS = WAITS | {f"{kind}, {name}": job for kind, jobs in OTHERS.items() for name, job in jobs.items()}
JOBS |= LONGEST


@contextlib.contextmanager
def side(package):
    """A warm process with the bvc of this folder, as a function from a job's name to its figure."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(package)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], env=environment, **pipes) as process:

        def measure(name):
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        loaded = Path(process.stdout.readline().strip())
        if not loaded.is_relative_to(package):
            raise RuntimeError(f"The process for {package} loaded bvc from {loaded}.")
        yield measure


def take_turns(sides, name, first):
    """The least figure of each side."""
    least, end = [np.inf, np.inf], time.perf_counter() + SECONDS_OF_TURNS
    while time.perf_counter() < end:
        for which in (first, 1 - first):
            least[which] = min(least[which], sides[which](name))
    return least


def compare(names):
    root, figures = HERE.parents[1], {name: [] for name in names if PICKED.search(name)}
    archive = subprocess.run(["git", "archive", EARLIER, "bvc"], cwd=root, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        for package in (folder, root):  # as pip does, or each command would pay for its source's length
            compileall.compile_dir(Path(package) / "bvc", quiet=1)
        for number in range(ROUNDS if figures else 0):
            with side(folder) as before, side(root) as now:
                for name, rounds in figures.items():
                    if rounds and name in LONGEST:
                        continue
                    rounds.append(take_turns((before, now), name, first=number % 2))
                    print(f"round {number + 1}, {name}: {rounds[-1]}", file=sys.stderr)
    heading("Job", f"{EARLIER}, s", "Now, s", "Gain", "Gain in single rounds")
    for name, rounds in figures.items():
        least, gains = np.min(rounds, axis=0), np.divide(*np.transpose(rounds))
        row(name, *least, least[0] / least[1], f"{gains.min():.2f} to {gains.max():.2f}")


def waits():
    compare(WAITS)


def earlier():
    compare([name for name in JOBS if name not in WAITS])


def serve():
    """Warm up, say which bvc this is, and then answer each job's name with its figure."""
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name in ("dyestuff", "pastes"):
        bvc.sensitivity(usual_model(name), ["neutral"], draws=100)
        usual_model(name).fit().summary()
    print(bvc.__file__, flush=True)
    for line in sys.stdin:
        print(float(JOBS[line.strip()]()), flush=True)


if __name__ == "__main__":
    serve()
