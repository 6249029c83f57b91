import gc
import os
import re

# scikit-learn skips its array API check unless this is set before SciPy loads.
os.environ.setdefault("SCIPY_ARRAY_API", "1")

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    # Test processes share the cores already.
    threadpool_limits(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the cases that `slow_cases` matches; with no pattern, all but the first."""
    seen = set()
    for item in items:
        if mark := item.get_closest_marker("slow_cases"):
            name, _, case = item.nodeid.partition("[")
            if re.search(mark.args[0], case) if mark.args else name in seen:
                item.add_marker("slow")
            seen.add(name)


def pytest_collection_finish():
    # Otherwise the garbage collector walks through every library again and again.
    gc.collect()
    gc.freeze()
