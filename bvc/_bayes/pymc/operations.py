"""PyTensor operations that call numpy code, with gradients that the code itself gives."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from bvc._support.arrays import Array


class NumpyOperation(Op):
    """`function` takes arrays, and returns one array for each of `shapes`."""

    def __init__(self, function: Callable[..., Sequence[Any]], *shapes: tuple[int, ...]) -> None:
        self.function, self.shapes = function, shapes

    def make_node(self, *inputs: Any) -> Any:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes]
        return Apply(self, [pt.as_tensor(each) for each in inputs], outputs)

    def perform(self, node: Any, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        for cell, value in zip(storage, self.function(*inputs), strict=True):
            cell[0] = np.array(value, dtype=float)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
        """The gradient of the outputs' sum with these weights."""
        return [grad_not_implemented(self, place, each) for place, each in enumerate(inputs)]

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
        """PyTensor 2's name for `pullback`."""
        return self.pullback(inputs, outputs, weights)


class LogDensity(NumpyOperation):
    """A log density of `count` parameters and its gradient, which `function` computes together.

    Where float64 cannot hold them the density is zero, so NUTS turns back.
    """

    def __init__(self, function: Callable[[Array], tuple[float, Array]], count: int) -> None:
        super().__init__(self._guarded, (), (count,))
        self.unguarded = function

    def _guarded(self, parameters: Array) -> tuple[float, Array]:
        value, gradient = -np.inf, np.zeros(len(parameters))
        if np.isfinite(parameters).all():
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                value, gradient = self.unguarded(parameters)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_finite else (-np.inf, np.zeros(len(parameters)))

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
        """As in `NumpyOperation`. There are no second derivatives."""
        if isinstance(weights[1].type, DisconnectedType):
            return [weights[0] * outputs[1]]
        return super().pullback(inputs, outputs, weights)


class SquareMatrix(NumpyOperation):
    """A matrix of `count` parameters. `gradient(parameters, weights)` is that of its weighted sum."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        gradient: Callable[[Array, Array], Array],
        order: int,
        count: int,
    ) -> None:
        super().__init__(lambda parameters: [function(parameters)], (order, order))
        self.gradient = NumpyOperation(lambda *inputs: [gradient(*inputs)], (count,))

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
        """As in `NumpyOperation`."""
        return [self.gradient(inputs[0], weights[0])]


@numba_funcify.register(NumpyOperation)
def _call_from_numba(operation: NumpyOperation, node: Any, **options: Any) -> Any:
    """PyTensor's own way back into Python, without its warning, on which no user could act."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Numba will use object mode")
        return generate_fallback_impl(operation, node, **options)
