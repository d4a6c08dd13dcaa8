"""Clocks and tables."""

import resource
import time

import numpy as np


def cpu_seconds():
    """A clock of the CPU time of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(function, repeats=1, clock=time.perf_counter):
    """The median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = function()
        seconds.append(clock() - start)
    return float(np.median(seconds)), result


def worst_ess(variances):
    """The least bulk ESS over the last axis of (chains, draws, components)."""
    import arviz

    return min(float(arviz.ess(column, method="bulk")) for column in np.moveaxis(variances, 2, 0))


def figure(value):
    if value is None:
        return "missing"
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def row(*cells):
    print("| " + " | ".join(map(figure, cells)) + " |", flush=True)


def heading(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def ratio(top, bottom):
    return None if top is None or bottom is None else top / bottom
