"""This module makes the progress bars, which show only on a terminal."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(description: str, total: float, **style: Any) -> "tqdm[NoReturn]":
    """Return a bar that counts up to `total`. The keywords in `style` are passed to tqdm."""
    from tqdm import tqdm

    return tqdm(desc=description, total=total, disable=None, **style)


def share_bar(description: str, total: float = 1.0) -> "tqdm[NoReturn]":
    """Return a bar that shows only a percentage and times, for work that has no unit worth showing."""
    return progress_bar(description, total, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}")


def advance(bar: "tqdm[NoReturn]") -> Callable[[float], object]:
    """Return a function that moves the bar on by a share of the work, and never past its end despite rounding."""
    return lambda share: bar.update(min(share, (bar.total or 0) - bar.n))
