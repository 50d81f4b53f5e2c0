"""The progress bar."""

import contextlib
import sys
from collections.abc import Iterator

from tqdm import tqdm

from .._inference.prediction.problem import Progress, Tick


@contextlib.contextmanager
def progress_bar(quiet: bool) -> Iterator[Progress]:
    # A notebook's stream is no terminal, but redraws a line as one does.
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    silent = quiet or not (in_notebook or sys.stderr.isatty())
    with tqdm(desc="Preparing", disable=silent, leave=False, unit=" steps", mininterval=0.5) as bar:

        def begin(stage: str, total: int | None) -> Tick:
            bar.total = total
            bar.set_description(stage, refresh=False)
            bar.reset()
            return bar.update

        yield begin
