"""The progress bar."""

from typing import Any


def counted(pieces: Any, progress: bool) -> Any:
    """The pieces, behind a progress bar if one is wanted."""
    if not progress:
        return pieces
    try:
        from tqdm.auto import tqdm
    except ImportError as missing:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from missing
    return tqdm(pieces, unit="block")
