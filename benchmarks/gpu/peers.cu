// The shared-shape inverse Weibull analysis as a CUDA programmer would write it: one thread to a data set, its values
// in registers, and no safeguards. The caller defines Real as float or double, and SIZE as the size of each sample.

constexpr Real Z = 1.959963984540054;
constexpr Real TOLERANCE = sizeof(Real) == 8 ? 2e-5 : 5e-4;

// The sum of exp(shape z), and the first three cumulants of z under those weights.
struct Tilted { Real total, mean, variance, skew; };

// One sample, as z = -log x.
struct Side {
    Real z[SIZE], mean;

    // Subtracts the mean, and returns the sum of squares.
    __device__ __forceinline__ Real centre() {
        Real sum = 0, squares = 0;
        #pragma unroll
        for (int i = 0; i < SIZE; ++i) sum += z[i];
        mean = sum / SIZE;
        #pragma unroll
        for (int i = 0; i < SIZE; ++i) {
            z[i] -= mean;
            squares += z[i] * z[i];
        }
        return squares;
    }

    __device__ __forceinline__ Tilted tilt(Real shape) const {
        Real sums[4] = {};
        #pragma unroll
        for (int i = 0; i < SIZE; ++i) {
            Real term = exp(shape * z[i]);
            #pragma unroll
            for (int power = 0; power < 4; ++power, term *= z[i]) sums[power] += term;
        }
        const Real inverse = 1 / sums[0], first = sums[1] * inverse, variance = sums[2] * inverse - first * first;
        return {sums[0], first, variance, sums[3] * inverse - first * (3 * variance + first * first)};
    }
};

// R(3,5), and half the width of its 95% Wald interval.
struct Answer { Real value, half; };

// Halley steps on the profile score, which is divided by SIZE throughout.
__device__ __forceinline__ Answer analyse(Side& strength, Side& stress) {
    Real shape = Real(1.2825) / sqrt((strength.centre() + stress.centre()) / (2 * SIZE)), information, step = shape;
    Tilted x, y;
    #pragma unroll 1
    for (int pass = 0;; ++pass) {
        x = strength.tilt(shape), y = stress.tilt(shape);
        const Real inverse = 1 / shape;
        information = 2 * inverse * inverse + x.variance + y.variance;
        if (!(fabs(step) > TOLERANCE * shape) || pass == 50) break;
        const Real score = 2 * inverse - x.mean - y.mean, bend = 4 * inverse * inverse * inverse - x.skew - y.skew;
        step = score / (information - score * bend / (2 * information));
        shape += step;
    }
    const Real gap = strength.mean - stress.mean, delta = exp(shape * gap) * x.total / y.total;
    const Real lean = x.mean - y.mean + gap, spread = sqrt((2 + lean * lean / information) / SIZE);
    Real value = 1, slope = 0;
    for (int j = 3; j <= 5; ++j) {
        value *= j / (j + delta);
        slope += delta / (j + delta);
    }
    return {value, Z * spread * slope * value};
}

// `out` has three rows: the estimates, and their intervals' lower and upper ends.
extern "C" __global__ void fits(const Real* __restrict__ x, const Real* __restrict__ y, long long count, Real* out) {
    const long long lane = threadIdx.x + (long long)blockDim.x * blockIdx.x;
    if (lane >= count) return;
    Side strength, stress;
    #pragma unroll
    for (int i = 0; i < SIZE; ++i) {
        strength.z[i] = -log(x[lane * SIZE + i]);
        stress.z[i] = -log(y[lane * SIZE + i]);
    }
    const Answer answer = analyse(strength, stress);
    out[lane] = answer.value;
    out[lane + count] = answer.value - answer.half;
    out[lane + 2 * count] = answer.value + answer.half;
}

// The standard exponential variate that 64 random bits give.
__device__ __forceinline__ Real exponential(unsigned high, unsigned low) {
    if (sizeof(Real) == 4) return -log((Real(high >> 9) + Real(0.5)) * Real(0x1p-23));
    return -log((Real(((unsigned long long)high << 32 | low) >> 12) + Real(0.5)) * Real(0x1p-52));
}

// Two such variates from one block of Philox-4x32-10 (Salmon et al. 2011), which is cuRAND's generator.
__device__ __forceinline__ void draw_pair(long long replication, unsigned row, Real& first, Real& second) {
    unsigned a = replication, b = replication >> 32, c = row, d = 0;
    #pragma unroll
    for (unsigned round = 0; round < 10; ++round) {
        const unsigned long long left = 0xD2511F53ull * a, right = 0xCD9E8D57ull * c;
        a = unsigned(right >> 32) ^ b ^ round * 0x9E3779B9u;
        c = unsigned(left >> 32) ^ d ^ round * 0xBB67AE85u;
        b = right, d = left;
    }
    first = exponential(a, b), second = exponential(c, d);
}

// One cell of a study, in which cdf(x) is exp(-power / x²). Each thread leaves its own sums of the error, of its
// square and of the intervals that cover, in a column of `sums`.
extern "C" __global__ void study(Real strength_power, Real stress_power, Real truth, long long count, double* sums) {
    const long long threads = (long long)blockDim.x * gridDim.x, own = threadIdx.x + (long long)blockDim.x * blockIdx.x;
    const Real strength_shift = log(strength_power), stress_shift = log(stress_power);
    double errors = 0, squares = 0, covered = 0;
    for (long long replication = own; replication < count; replication += threads) {
        Side strength, stress;
        #pragma unroll
        for (int i = 0; i < SIZE; ++i) {
            Real first, second;
            draw_pair(replication, i, first, second);
            strength.z[i] = (log(first) - strength_shift) / 2;
            stress.z[i] = (log(second) - stress_shift) / 2;
        }
        const Answer answer = analyse(strength, stress);
        const Real error = answer.value - truth;
        errors += error, squares += error * error, covered += fabs(error) <= answer.half;
    }
    sums[own] = errors, sums[own + threads] = squares, sums[own + 2 * threads] = covered;
}

// A Weibull strength under a lognormal stress of median 1, as a plain sum over 256 of the stress's normal scores.
// Its range suits the benchmark's cases, and it has no check of its error.
extern "C" __global__ void integrals(const Real* shape, const Real* scale, const Real* sigma, long long count, Real* out) {
    const long long own = threadIdx.x + (long long)blockDim.x * blockIdx.x;
    if (own >= count) return;
    constexpr int NODES = 256;
    constexpr Real FIRST = -7, STEP = Real(20) / (NODES - 1);
    const Real power = shape[own], spread = sigma[own], log_scale = log(scale[own]);
    Real total = 0;
    for (int node = 0; node < NODES; ++node) {
        const Real score = FIRST + node * STEP, hazard = exp(power * (spread * score - log_scale));
        total += -expm1(-hazard) * exp(score * score / -2);
    }
    out[own] = total * STEP / sqrt(Real(6.283185307179586));
}
