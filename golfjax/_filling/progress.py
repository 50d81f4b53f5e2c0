"""Progress: a bar on a terminal, and a line now and then in a log."""

import contextlib
import sys
import time
from collections.abc import Iterator

from tqdm import tqdm

from .._estimator.problem import Progress, Tick

# The pause between lines doubles from the first of these to the second, in seconds.
_FIRST_PAUSE = 2.0
_LONGEST_PAUSE = 120.0


def _about(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _in_log(stage: str, total: int | None) -> Tick:
    started = said = time.monotonic()
    done = 0
    pause = _FIRST_PAUSE

    def tick() -> None:
        nonlocal done, said, pause
        done = done + 1
        now = time.monotonic()
        if total and now - said >= pause:
            left = _about((now - started) * (total - done) / done)
            print(f"{stage}: {done:,} of {total:,} done, about {left} left.", flush=True)
            said = now
            pause = min(2 * pause, _LONGEST_PAUSE)

    return tick


@contextlib.contextmanager
def progress_bar(quiet: bool, *, is_long: bool = False) -> Iterator[Progress]:
    """Only a job that `is_long` writes to a log."""
    # A notebook's stream is no terminal, but redraws a line as one does.
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    silent = quiet or not (in_notebook or sys.stderr.isatty())
    if silent and is_long and not quiet:
        yield _in_log
        return
    # Tiles end in bursts, so their rate is the mean since the start.
    how = {"unit": "", "smoothing": 0} if is_long else {"unit": " steps"}
    with tqdm(desc="Preparing", disable=silent, leave=False, mininterval=0.5, **how) as bar:

        def begin(stage: str, total: int | None) -> Tick:
            bar.total = total
            bar.set_description(stage, refresh=False)
            bar.reset()
            return bar.update

        yield begin
