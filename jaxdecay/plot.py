"""Pictures of bounds. This module needs matplotlib, the `plot` extra."""

from collections.abc import Mapping

import numpy as np

from jaxdecay._types import Numbers

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
except ImportError as missing:
    raise ImportError("jaxdecay.plot needs matplotlib: pip install matplotlib") from missing

__all__ = ["column", "surface"]


def column(
    entries: Numbers,
    bounds: Numbers | Mapping[str, Numbers],
    *,
    ax: Axes | None = None,
    floor: float = 1e-60,
) -> Axes:
    """Draw the moduli of a column beside its bounds, on a logarithmic axis.

    Args:
        entries: The column, of shape `(n,)`, or None to draw only the bounds.
        bounds: One array of n bounds, or a mapping from labels to such arrays.
        ax: The axes to draw on. By default they are new.
        floor: Values below this are left out.

    Returns:
        The axes.

    Examples:
        >>> from jaxdecay import plot
        >>> T, f = jd.Banded.toeplitz([4.0, -1.0], n=200), fn.exp(-4.0)
        >>> ax = plot.column(jd.column(f, T, 126, tol=1e-70).value, jd.bound_surface(f, T, 126))
        >>> ax.get_yscale()
        'log'
    """
    ax = ax or plt.subplots()[1]
    if entries is not None:
        ax.semilogy(_visible(entries, floor).ravel(), "k.", markersize=4, label="entry", zorder=3)
    for label, values in (bounds if isinstance(bounds, Mapping) else {"bound": bounds}).items():
        ax.semilogy(_visible(values, floor).ravel(), linewidth=1.2, label=label)
    ax.set(xlabel="row", ylabel="modulus")
    ax.legend()
    return ax


def surface(values: Numbers, *, ax: Axes | None = None, floor: float = 1e-60) -> Axes:
    """Draw the moduli of a surface as a map, with a logarithmic colour scale.

    Args:
        values: An array of shape `(n1, n2)`, as from `bound_surface`.
        ax: The axes to draw on. By default they are new.
        floor: Values below this are left blank.

    Returns:
        The axes.

    Raises:
        ValueError: If the array does not have two axes, or no value reaches `floor`.

    Examples:
        >>> from jaxdecay import plot
        >>> M = jd.Banded.toeplitz([4.0, -1.0], n=64)
        >>> ax = plot.surface(jd.bound_surface(fn.exp(-1.0), jd.KroneckerSum(M, M), (32, 32)))
        >>> len(ax.images)
        1
    """
    visible = _visible(values, floor)
    if visible.ndim != 2:
        raise ValueError(
            f"A map needs a surface with two axes; got shape {visible.shape}. Slice it."
        )
    if visible.count() == 0:
        raise ValueError(f"No value reaches floor = {floor:g}; lower it.")
    ax = ax or plt.subplots()[1]
    ax.figure.colorbar(ax.imshow(visible, norm=LogNorm(), interpolation="nearest"), ax=ax)
    ax.set(xlabel="index in the second factor", ylabel="index in the first factor")
    return ax


def _visible(values: Numbers, floor: float) -> np.ma.MaskedArray:
    return np.ma.masked_less(np.ma.masked_invalid(np.abs(np.asarray(values)).astype(float)), floor)
