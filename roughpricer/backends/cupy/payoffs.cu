// From each path's I and Q to option values and their sums, as in backends/euler_payoffs.py.

__device__ __forceinline__ real normal_cdf(real d) {
    return MATH(erfc)(d * (real)-0.70710678118654752) / 2;
}

// An out-of-the-money option's value given I and Q, or the chance of ending above the forward.
__device__ __forceinline__ real conditional_value(
    double noise, double variance, double exposure, real log_strike, bool digital) {
    const real log_forward = (real)(exposure * noise - exposure * exposure / 2 * variance);
    const real deviation =
        MATH(fmax)(MATH(sqrt)((real)((1 - exposure * exposure) * variance)), (real)TINY_DEVIATION);
    const real lower = (log_forward - log_strike) / deviation - deviation / 2;
    if (digital) return normal_cdf(lower);
    const real sign = log_strike < 0 ? -1 : 1;
    return sign * (MATH(exp)(log_forward) * normal_cdf(sign * (lower + deviation)) -
                   MATH(exp)(log_strike) * normal_cdf(sign * lower));
}

// One of a level's controls, from I and Q in units of E[Q].
__device__ __forceinline__ double control(
    int64 number, double noise, double variance, double forward_tilt, const double* tilts) {
    if (number == 0) return variance - 1;
    if (number == 1) return noise;
    const double tilt = number == 2 ? forward_tilt : tilts[number - 3];
    return exp(tilt * noise - tilt * tilt / 2 * variance) - 1;
}

// One thread for each entry of out[count, width], the features of one slice.
extern "C" __global__ void features(
    int64 count, int64 batch, int64 slice, int64 levels, int64 sides, int64 controls, int64 strikes,
    double exposure, double deviation, const double* tilts, const real* log_strikes,
    const double* totals, const double* ends, double* out) {
    const int64 width = 1 + controls + (strikes + 1) * levels, thread = thread_index();
    if (thread >= count * width) return;
    const int64 row = thread / width, feature = thread % width, payoff = feature - 1 - controls;
    if (payoff < 0 && feature < 2) {
        out[thread] = feature == 0 ? 1 : ends[row] * ends[row] - 1;
        return;
    }
    const int64 level = payoff < 0 ? (feature - 2) / CONTROLS_PER_LEVEL : payoff % levels;
    totals += (slice * levels + level) * 2 * sides * batch + row;
    double sum = 0;
    for (int64 side = 0; side < sides; ++side) {
        const double noise = totals[side * batch], variance = totals[(sides + side) * batch];
        if (payoff < 0) {
            sum += control((feature - 2) % CONTROLS_PER_LEVEL, noise / deviation,
                           variance / (deviation * deviation), exposure * deviation, tilts);
        } else {
            const bool digital = payoff / levels == strikes;
            const real log_strike = digital ? 0 : log_strikes[slice * strikes + payoff / levels];
            sum += conditional_value(noise, variance, exposure, log_strike, digital);
        }
    }
    out[thread] = sum / sides;
}

// One thread for each product in each block of samples. Adding in order, with no atomics, gives the
// same bits on every run. Writes out[first_block + block, slice, product].
extern "C" __global__ void block_sums(
    int64 count, int64 block, int64 width, int64 products, const int64* pairs, const double* rows,
    int64 first_block, int64 slice, int64 slices, double* out) {
    const int64 product = thread_index() % products, index = thread_index() / products;
    if (index * block >= count) return;
    const int64 left = pairs[2 * product], right = pairs[2 * product + 1];
    double sum = 0;
    for (int64 row = index * block; row < (index + 1) * block && row < count; ++row)
        sum += rows[row * width + left] * rows[row * width + right];
    out[((first_block + index) * slices + slice) * products + product] = sum;
}
