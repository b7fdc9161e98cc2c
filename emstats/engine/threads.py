"""BLAS on one thread while a fit runs."""

import contextlib
import functools
import sys

from threadpoolctl import ThreadpoolController

from emstats.engine.settings import SharedSetting

_LIMIT = SharedSetting()


@functools.lru_cache(maxsize=1)
def _controller(scipy_is_loaded: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only when SciPy brings its own."""
    return ThreadpoolController()


def single_threaded_blas() -> contextlib.AbstractContextManager[None]:
    """Blocks are too small for BLAS threads to pay, and one thread gives the same sums on any machine."""
    loaded = "scipy.special" in sys.modules or "scipy.linalg" in sys.modules
    return _LIMIT.held(lambda: _controller(loaded).limit(limits=1, user_api="blas"), loaded)
