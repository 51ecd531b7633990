"""Lowering rules for one-dimensional convolutions, their transposes and their gradients.

The input is viewed as overlapping windows, and multiplied by the weights (the im2col method). A
convolution maps a ``long`` signal to a ``short`` one, and its transpose maps back, so the same two
routines serve both passes. The taps are the positions along the convolution's kernel.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from pyro_hams.compiler.ir.library_ops import matmul
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.lowering.table import NoRule, rule

# With up to this many channels in a group, copying the windows for BLAS costs more than it saves.
_FEW_CHANNELS = 3


class _Geometry(NamedTuple):
    """The options of a convolution.

    Tap ``k`` links entry ``t`` of the short signal to entry ``t * stride + k * dilation - padding``
    of the long one.
    """

    stride: int
    padding: int
    dilation: int
    groups: int

    def split_groups(self, channels: Value) -> Value:
        """Reshape a signal to ``(batch, groups, channels per group, length)``."""
        batch, count, length = channels.shape
        return channels.reshape((batch, self.groups, count // self.groups, length))

    def view_windows(self, long: Value, taps: int, count: int) -> Value:
        """Return ``count`` windows, as ``(batch, groups, channels per group, taps, count)``."""
        reach = (count - 1) * self.stride + (taps - 1) * self.dilation + 1
        rows = self.split_groups(_pad_and_dilate(long, self.padding, 1, reach))
        step = rows.strides[-1]
        strides = (*rows.strides[:-1], step * self.dilation, step * self.stride)
        return Value(rows.node, (*rows.shape[:-1], taps, count), strides, rows.offset)

    def convolve(self, long: Value, weight: Value, count: int) -> Value:
        """Return the short signal, of length ``count``.

        ``weight`` has the shape ``(short channels, long channels per group, taps)``.
        """
        channels, inner, taps = weight.shape
        windows = self.view_windows(long, taps, count)
        weight = weight.reshape((self.groups, channels // self.groups, inner, taps))
        if weight.shape[1] <= _FEW_CHANNELS:
            total = (windows.unsqueeze(2) * weight.unsqueeze(-1)).reduce("sum", [-3, -2])
        else:
            flat = windows.reshape((*windows.shape[:2], inner * taps, count))
            total = matmul(weight.reshape((*weight.shape[:2], inner * taps)), flat)
        return total.reshape((long.shape[0], channels, count))

    def convolve_transposed(self, short: Value, weight: Value, length: int) -> Value:
        """Return the long signal: space the short one out with zeros, and reverse the taps."""
        channels, inner, taps = weight.shape
        span = (taps - 1) * self.dilation
        dilated = _pad_and_dilate(short, span - self.padding, self.stride, length + span)
        swapped = weight.reshape((self.groups, channels // self.groups, inner, taps)).movedim(1, 2)
        swapped = swapped.reshape((self.groups * inner, channels // self.groups, taps))
        plain = self._replace(stride=1, padding=0)
        return plain.convolve(dilated, swapped.slice(-1, None, None, -1).dense(), length)

    def compute_weight_gradient(self, long: Value, short: Value, shape: tuple[int, ...]) -> Value:
        """Correlate the two signals, of which one is the input and the other a gradient."""
        windows, short = (
            self.view_windows(long, shape[-1], short.shape[-1]),
            self.split_groups(short),
        )
        if short.shape[2] <= _FEW_CHANNELS:
            terms = windows.unsqueeze(2) * short.unsqueeze(-2).unsqueeze(-2)
            return terms.reduce("sum", [0, -1]).reshape(shape)
        flat = windows.reshape((*windows.shape[:2], shape[1] * shape[2], short.shape[-1]))
        return matmul(short, flat.mT).reduce("sum", [0]).reshape(shape)


def _pad_and_dilate(x: Value, start: int, step: int, length: int) -> Value:
    """Return ``length`` zeros, with entry ``t`` of ``x`` at ``start + t * step`` if that fits."""
    skipped = max(-(start // step), 0)
    start += skipped * step
    count = min(len(range(start, length, step)), max(x.shape[-1] - skipped, 0))
    kept, zeros = x.slice(-1, skipped, skipped + count), x.full(0, (*x.shape[:-1], length))
    return zeros.update_view(lambda dense: dense.slice(-1, start, start + count * step, step), kept)


def _make_geometry(x: Value, weight: Value, *options: Any) -> _Geometry:
    if len(x.shape) != 3 or not x.size * weight.size:
        raise NoRule
    (stride,), (padding,), (dilation,), groups = options
    return _Geometry(stride, padding, dilation, groups)


@rule("convolution")
def _convolution(out: Tensor, x: Value, weight: Value, bias: Value | None, *options: Any) -> Value:
    *steps, is_transposed, _, groups = options
    geometry = _make_geometry(x, weight, *steps, groups)
    apply = geometry.convolve_transposed if is_transposed else geometry.convolve
    result = apply(x, weight, out.shape[-1])
    return result if bias is None else result + bias.unsqueeze(-1)


@rule("convolution_backward")
def _convolution_backward(
    out: Sequence[Tensor | None], g: Value, x: Value, weight: Value, _: Any, *options: Any
) -> list[Value | None]:
    *steps, is_transposed, _, groups, _ = options
    geometry = _make_geometry(x, weight, *steps, groups)
    back = geometry.convolve if is_transposed else geometry.convolve_transposed
    long, short = (g, x) if is_transposed else (x, g)
    return [
        None if out[0] is None else back(g, weight, x.shape[-1]),
        None if out[1] is None else geometry.compute_weight_gradient(long, short, weight.shape),
        None if out[2] is None else g.reduce("sum", [0, 2]),
    ]
