"""What the default interval costs beside Wald's."""

import numpy as np

from benchmarks.race import Race, Runner
from benchmarks.workloads.fits import draw, with_ssrjax


def agree(rstar, wald):
    np.testing.assert_allclose(rstar[0], wald[0], 1e-5)
    np.testing.assert_allclose(rstar[1:], wald[1:], 0, 0.06, equal_nan=False)


def races(scale):
    x, y = draw(int(1e4 * scale))
    peer = Runner("ssrjax, with wald", lambda: with_ssrjax(x, y), 1 / 20, rtol=None)
    yield Race(
        f"{len(x):,} shared-shape fits with rstar intervals", lambda: with_ssrjax(x, y, "rstar"), [peer], 5, agree
    )
