"""Progress bars that suit a terminal or a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

_PATIENCE = 2.0  # seconds before a bar appears, so that quick calls print nothing

Advance = Callable[[int], object]


@contextmanager
def progress_bar(total: int | None, description: str, progress: bool | None) -> Iterator[Advance]:
    """Yield a function that advances a bar, which is cleared on exit and on Ctrl-C.

    With `progress=None` the bar appears only once the work has taken a couple of seconds.
    """
    with phased_bar(total, description, progress) as (advance, _):
        yield advance


@contextmanager
def phased_bar(
    total: int | None, description: str, progress: bool | None
) -> Iterator[tuple[Advance, Callable[[str], None]]]:
    """Yield what `progress_bar` does, and a second function that shows some text beside the bar."""
    if progress is False or (progress is None and total in (0, 1)):
        yield (lambda steps: None), (lambda text: None)
        return
    # In a notebook without ipywidgets, tqdm's choice would warn and then draw the same text bar.
    if "ipywidgets" in sys.modules or find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm.std import tqdm
    # A log keeps every update, so a bar that nobody asked for writes to one rarely.
    pause = 0.1 if progress or (sys.stderr and sys.stderr.isatty()) else _PATIENCE
    delay = 0 if progress else _PATIENCE
    with tqdm(total=total, desc=description, delay=delay, mininterval=pause, leave=False) as bar:
        yield (
            bar.update,
            lambda text: bar.set_postfix_str(text, bool(progress) or bar.format_dict["elapsed"] > _PATIENCE),
        )
