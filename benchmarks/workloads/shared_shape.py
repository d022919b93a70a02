"""The shared-shape inverse Weibull analysis, written without ssrjax.

Each function gives R(3,5) and its 95% Wald interval from the observed information.
"""

import numba
import numpy as np
from scipy import optimize

Z = 1.959963984540054
TOLERANCE = 2e-5
numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))


@numba.njit(fastmath=True, inline="always")
def _moments(z, shape):
    """log of the sum of exp(shape z), and its first three derivatives in shape."""
    s0 = s1 = s2 = s3 = 0.0
    for value in z:
        e = np.exp(shape * value)
        s0, s1, s2, s3 = s0 + e, s1 + e * value, s2 + e * value**2, s3 + e * value**3
    m, q = s1 / s0, s2 / s0
    return np.log(s0), m, q - m * m, s3 / s0 - 3 * m * q + 2 * m**3


@numba.njit(fastmath=True)
def numba_fit(x, y):
    """Halley steps on the profile score. Returns log δ and its standard error."""
    u, v, n, m = -np.log(x), -np.log(y), len(x), len(y)
    u_mean, v_mean = u.mean(), v.mean()
    u -= u_mean
    v -= v_mean
    shape = 1.2825 / np.sqrt(((u * u).sum() + (v * v).sum()) / (n + m))
    for _ in range(50):
        a, b = _moments(u, shape), _moments(v, shape)
        g = (n + m) / shape - n * a[1] - m * b[1]
        h = -(n + m) / shape**2 - n * a[2] - m * b[2]
        k = 2 * (n + m) / shape**3 - n * a[3] - m * b[3]
        step = 2 * g * h / (2 * h * h - g * k)
        shape -= step
        if abs(step) < TOLERANCE * shape:
            break
    a, b = _moments(u, shape), _moments(v, shape)
    information = (n + m) / shape**2 + n * a[2] + m * b[2]
    log_delta = np.log(m / n) + a[0] - b[0] + shape * (u_mean - v_mean)
    return log_delta, np.sqrt(1 / n + 1 / m + (a[1] - b[1] + u_mean - v_mean) ** 2 / information)


def wald(log_delta, se):
    delta = np.exp(log_delta)
    value = 60 / ((3 + delta) * (4 + delta) * (5 + delta))
    half = Z * se * value * delta * (1 / (3 + delta) + 1 / (4 + delta) + 1 / (5 + delta))
    return value, value - half, value + half


numba_wald = numba.njit(fastmath=True)(wald)


@numba.njit(parallel=True, fastmath=True)
def with_numba(x, y):
    out = np.empty((3, len(x)))
    for i in numba.prange(len(x)):
        log_delta, se = numba_fit(x[i], y[i])
        out[0, i], out[1, i], out[2, i] = numba_wald(log_delta, se)
    return out


def _numpy_moments(z, shape):
    e = np.exp(shape[..., None] * z)
    total, sums = e.sum(-1), []
    for _ in range(3):
        e *= z
        sums.append(e.sum(-1) / total)
    m, q, c = sums
    return np.log(total), m, q - m * m, c - 3 * m * q + 2 * m**3


def _centred(x):
    z = -np.log(x)
    return z - z.mean(-1, keepdims=True), z.mean(-1)


def _finish(u, v, offset, shape):
    n, m, a, b = u.shape[-1], v.shape[-1], _numpy_moments(u, shape), _numpy_moments(v, shape)
    information = (n + m) / shape**2 + n * a[2] + m * b[2]
    se = np.sqrt(1 / n + 1 / m + (a[1] - b[1] + offset) ** 2 / information)
    return np.stack(wald(np.log(m / n) + a[0] - b[0] + shape * offset, se))


def with_numpy(x, y):
    (u, u_mean), (v, v_mean), n, m = _centred(x), _centred(y), x.shape[-1], y.shape[-1]
    shape = 1.2825 / np.sqrt(((u * u).sum(-1) + (v * v).sum(-1)) / (n + m))
    for _ in range(50):
        a, b = _numpy_moments(u, shape), _numpy_moments(v, shape)
        g = (n + m) / shape - n * a[1] - m * b[1]
        h = -(n + m) / shape**2 - n * a[2] - m * b[2]
        k = 2 * (n + m) / shape**3 - n * a[3] - m * b[3]
        step = 2 * g * h / (2 * h * h - g * k)
        shape = shape - step
        if np.all(np.abs(step) < TOLERANCE * shape):
            break
    return _finish(u, v, u_mean - v_mean, shape)


def scipy_fit(x, y):
    (u, u_mean), (v, v_mean) = _centred(x), _centred(y)

    def score(shape):
        return sum(len(z) * (1 / shape - np.average(z, weights=np.exp(shape * z))) for z in (u, v))

    guess = 1.2825 / np.concatenate([u, v]).std()
    return _finish(u, v, u_mean - v_mean, np.asarray(optimize.brentq(score, guess / 4, guess * 4)))


def with_scipy(x, y):
    return np.stack([scipy_fit(*pair) for pair in zip(x, y, strict=True)], 1)
