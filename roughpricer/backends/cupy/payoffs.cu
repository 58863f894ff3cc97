// From each path's I and Q to option values and their sums, as in schemes/hybrid/payoffs.py.

__device__ __forceinline__ real normal_cdf(real d) {
    return MATH(erfc)(d * (real)-0.70710678118654752) / 2;
}

// Conditional Monte Carlo, (M5) of docs/method.md: Black's value of an out-of-the-money option
// given I and Q or, for a digital, the chance of ending above the strike.
__device__ __forceinline__ real conditional_value(
    double noise, double variance, double correlation, real log_strike, bool digital) {
    const real log_forward = (real)(correlation * noise - correlation * correlation / 2 * variance);
    const real orthogonal_variance = (real)((1 - correlation * correlation) * variance);
    const real total_vol = MATH(fmax)(MATH(sqrt)(orthogonal_variance), (real)TINY_TOTAL_VOL);
    const real d2 = (log_forward - log_strike) / total_vol - total_vol / 2;
    if (digital) return normal_cdf(d2);
    const real sign = log_strike < 0 ? -1 : 1;
    return sign * (MATH(exp)(log_forward) * normal_cdf(sign * (d2 + total_vol)) -
                   MATH(exp)(log_strike) * normal_cdf(sign * d2));
}

// One of a level's control variates, (M6) of docs/method.md, from I / sqrt(E[Q]) and Q / E[Q].
__device__ __forceinline__ double control(
    int64 number, double noise, double variance, double forward_tilt, const double* tilts) {
    if (number == 0) return variance - 1;
    if (number == 1) return noise;
    const double tilt = number == 2 ? forward_tilt : tilts[number - 3];
    return exp(tilt * noise - tilt * tilt / 2 * variance) - 1;
}

// One thread for each entry of out[count, width], the regression's variables of one scenario: 1,
// the controls, and then each strike's option and the digital, on every level.
extern "C" __global__ void variables(
    int64 count, int64 batch, int64 scenario, int64 levels, int64 paths_per_sample, int64 controls,
    int64 strikes, double correlation, double total_vol, const double* tilts,
    const real* log_strikes, const double* totals, const double* ends, double* out) {
    const int64 width = 1 + controls + (strikes + 1) * levels, thread = thread_index();
    if (thread >= count * width) return;
    const int64 row = thread / width, variable = thread % width, payoff = variable - 1 - controls;
    if (payoff < 0 && variable < 2) {
        out[thread] = variable == 0 ? 1 : ends[row] * ends[row] - 1;
        return;
    }
    const int64 level = payoff < 0 ? (variable - 2) / CONTROLS_PER_LEVEL : payoff % levels;
    totals += (scenario * levels + level) * 2 * paths_per_sample * batch + row;
    double sum = 0;
    for (int64 mirror = 0; mirror < paths_per_sample; ++mirror) {
        const double noise = totals[mirror * batch];
        const double variance = totals[(paths_per_sample + mirror) * batch];
        if (payoff < 0) {
            sum += control((variable - 2) % CONTROLS_PER_LEVEL, noise / total_vol,
                           variance / (total_vol * total_vol), correlation * total_vol, tilts);
        } else {
            const bool digital = payoff / levels == strikes;
            const real log_strike = digital ? 0 : log_strikes[scenario * strikes + payoff / levels];
            sum += conditional_value(noise, variance, correlation, log_strike, digital);
        }
    }
    out[thread] = sum / paths_per_sample;
}

// One thread for each product over each run of samples. Writes out[run, product]. Adding in order,
// with no atomics, gives the same bits every time.
extern "C" __global__ void run_sums(
    int64 count, int64 run, int64 width, int64 products, const int64* pairs, const double* rows,
    double* out) {
    const int64 product = thread_index() % products, start = thread_index() / products * run;
    if (start >= count) return;
    const int64 left = pairs[2 * product], right = pairs[2 * product + 1];
    double sum = 0;
    for (int64 row = start; row < start + run && row < count; ++row)
        sum += rows[row * width + left] * rows[row * width + right];
    out[thread_index()] = sum;
}

// One thread for each product in each block of samples, which adds the block's runs. Writes
// out[first_block + block, scenario, product].
extern "C" __global__ void block_sums(
    int64 runs, int64 runs_per_block, int64 products, const double* by_run, int64 first_block,
    int64 scenario, int64 scenarios, double* out) {
    const int64 product = thread_index() % products, block = thread_index() / products;
    if (block * runs_per_block >= runs) return;
    double sum = 0;
    for (int64 run = block * runs_per_block; run < (block + 1) * runs_per_block && run < runs; ++run)
        sum += by_run[run * products + product];
    out[((first_block + block) * scenarios + scenario) * products + product] = sum;
}
