"""Keep Python's garbage collector off what lasts. It would walk the libraries, or a plan, again and again."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """For a block that makes many objects and little garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """For a process's main imports. What they leave is never walked, which saves a quarter of a second."""
    n_modules = len(sys.modules)
    with uncollected():
        yield
        if len(sys.modules) > n_modules:
            gc.freeze()
