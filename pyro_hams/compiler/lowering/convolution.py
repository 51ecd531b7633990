"""Convolutions along one dimension, as products with a view of overlapping windows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from pyro_hams.compiler.ir.library_ops import matmul
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.lowering.table import NoRule, rule

_FEW_CHANNELS = 3  # Up to here, copying the windows out for BLAS costs more than the product.


class _Geometry(NamedTuple):
    """Entry ``t`` of the short side meets ``t * stride + k * dilation - padding`` of the long."""

    stride: int
    padding: int
    dilation: int
    groups: int

    def by_group(self, channels: Value) -> Value:
        """``(batch, groups, channels of a group, length)``."""
        batch, count, length = channels.shape
        return channels.reshape((batch, self.groups, count // self.groups, length))

    def windows(self, long: Value, taps: int, count: int) -> Value:
        """``(batch, groups, channels of a group, taps, count)``."""
        reach = (count - 1) * self.stride + (taps - 1) * self.dilation + 1
        rows = self.by_group(_spaced(long, self.padding, 1, reach))
        step = rows.strides[-1]
        strides = (*rows.strides[:-1], step * self.dilation, step * self.stride)
        return Value(rows.node, (*rows.shape[:-1], taps, count), strides, rows.offset)

    def shortened(self, long: Value, weight: Value, count: int) -> Value:
        """``weight`` is ``(channels of the short side, those of a group of the long, taps)``."""
        channels, inner, taps = weight.shape
        windows = self.windows(long, taps, count)
        weight = weight.reshape((self.groups, channels // self.groups, inner, taps))
        if weight.shape[1] <= _FEW_CHANNELS:
            total = (windows.unsqueeze(2) * weight.unsqueeze(-1)).reduce("sum", [-3, -2])
        else:
            flat = windows.reshape((*windows.shape[:2], inner * taps, count))
            total = matmul(weight.reshape((*weight.shape[:2], inner * taps)), flat)
        return total.reshape((long.shape[0], channels, count))

    def lengthened(self, short: Value, weight: Value, length: int) -> Value:
        """The transpose: a convolution with the taps reversed, of entries spaced out by zeros."""
        channels, inner, taps = weight.shape
        span = (taps - 1) * self.dilation
        spaced = _spaced(short, span - self.padding, self.stride, length + span)
        swapped = weight.reshape((self.groups, channels // self.groups, inner, taps)).moved(1, 2)
        swapped = swapped.reshape((self.groups * inner, channels // self.groups, taps))
        plain = self._replace(stride=1, padding=0)
        return plain.shortened(spaced, swapped.slice(-1, None, None, -1).dense(), length)

    def of_weight(self, long: Value, short: Value, shape: tuple[int, ...]) -> Value:
        windows, short = self.windows(long, shape[-1], short.shape[-1]), self.by_group(short)
        if short.shape[2] <= _FEW_CHANNELS:
            terms = windows.unsqueeze(2) * short.unsqueeze(-2).unsqueeze(-2)
            return terms.reduce("sum", [0, -1]).reshape(shape)
        flat = windows.reshape((*windows.shape[:2], shape[1] * shape[2], short.shape[-1]))
        return matmul(short, flat.mT).reduce("sum", [0]).reshape(shape)


def _spaced(x: Value, start: int, step: int, length: int) -> Value:
    """Zeros, with entry ``t`` of ``x`` at ``start + t * step`` wherever that is inside."""
    skipped = max(-(start // step), 0)
    start += skipped * step
    count = min(len(range(start, length, step)), max(x.shape[-1] - skipped, 0))
    kept, zeros = x.slice(-1, skipped, skipped + count), x.full(0, (*x.shape[:-1], length))
    return zeros.updated(lambda all: all.slice(-1, start, start + count * step, step), kept)


def _geometry(x: Value, weight: Value, *options: Any) -> _Geometry:
    if len(x.shape) != 3 or not x.size * weight.size:
        raise NoRule
    (stride,), (padding,), (dilation,), groups = options
    return _Geometry(stride, padding, dilation, groups)


@rule("convolution")
def _convolution(out: Tensor, x: Value, weight: Value, bias: Value | None, *options: Any) -> Value:
    *steps, is_transposed, _, groups = options
    geometry = _geometry(x, weight, *steps, groups)
    apply = geometry.lengthened if is_transposed else geometry.shortened
    result = apply(x, weight, out.shape[-1])
    return result if bias is None else result + bias.unsqueeze(-1)


@rule("convolution_backward")
def _convolution_backward(
    out: Sequence[Tensor | None], g: Value, x: Value, weight: Value, _: Any, *options: Any
) -> list[Value | None]:
    *steps, is_transposed, _, groups, _ = options
    geometry = _geometry(x, weight, *steps, groups)
    back = geometry.shortened if is_transposed else geometry.lengthened
    long, short = (g, x) if is_transposed else (x, g)
    return [
        None if out[0] is None else back(g, weight, x.shape[-1]),
        None if out[1] is None else geometry.of_weight(long, short, weight.shape),
        None if out[2] is None else g.reduce("sum", [0, 2]),
    ]
