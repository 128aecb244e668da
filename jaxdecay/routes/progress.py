"""The progress bar."""

from collections.abc import Iterable

from jaxdecay._types import Tree


def counted(pieces: Iterable[Tree], progress: bool) -> Iterable[Tree]:
    """The pieces, behind a progress bar if one is wanted."""
    if not progress:
        return pieces
    try:
        from tqdm.auto import tqdm
    except ImportError as missing:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from missing
    return tqdm(pieces, unit="block")
