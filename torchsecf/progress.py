"""Progress bars that suit a terminal or a notebook."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE = 2.0  # seconds before a bar appears, so that quick calls print nothing


@contextmanager
def progress_bar(
    total: int | None, description: str, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, which is cleared on exit and on Ctrl-C.

    With `progress=None` the bar appears only once the work has taken a couple of seconds.
    """
    if progress is False or (progress is None and total in (0, 1)):
        yield lambda steps: None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar that serves as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    with tqdm(total=total, desc=description, delay=0 if progress else _PATIENCE, leave=False) as bar:
        yield bar.update
