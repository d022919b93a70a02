"""The kernels of peers.cu, launched through CuPy. Each call waits for its kernel to finish."""

from pathlib import Path

import cupy
import numpy as np

SIZE = 30
_BLOCK, _STUDY_THREADS = 64, 2**18


class Peers:
    def __init__(self, real):
        self.real = real
        defines = f"-DReal={'double' if real == np.float64 else 'float'}", f"-DSIZE={SIZE}", "--std=c++17"
        self._module = cupy.RawModule(code=Path(__file__).with_suffix(".cu").read_text("utf-8"), options=defines)

    def _launch(self, name, threads, *arguments):
        self._module.get_function(name)((-(-threads // _BLOCK),), (_BLOCK,), arguments)
        cupy.cuda.get_current_stream().synchronize()

    def place(self, values):
        return cupy.asarray(values, self.real)

    def fits(self, x, y):
        """R(3,5) and its Wald interval for each row, left on the GPU."""
        out = cupy.empty((3, len(x)), self.real)
        self._launch("fits", len(x), self.place(x), self.place(y), np.int64(len(x)), out)
        return out

    def study(self, strength_power, stress_power, replications):
        """The bias, the mean squared error and the coverage."""
        truth = np.prod([j / (j + stress_power / strength_power) for j in (3, 4, 5)])
        sums = cupy.empty((3, _STUDY_THREADS), np.float64)
        numbers = map(self.real, (strength_power, stress_power, truth))
        self._launch("study", _STUDY_THREADS, *numbers, np.int64(replications), sums)
        return sums.sum(1).get() / replications

    def integrals(self, *parameters):
        """The failure probability for each shape, scale and sigma, left on the GPU."""
        out = cupy.empty(len(parameters[0]), self.real)
        self._launch("integrals", len(out), *parameters, np.int64(len(out)), out)
        return out
