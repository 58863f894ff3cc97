// The kernels that walk along time, with a thread for each sample. See EulerPlan for the mathematics.
// driver and process are [steps, batch]; process[j] is the value at the end of cell j.

// Steps summed in working precision before they are added in float64.
constexpr int64 CHUNK = 64;

// sqrt(v / xi) at grid point `step`, on a path and on its mirror image.
__device__ __forceinline__ void root_factors(
    const real* process, int64 batch, int64 row, int64 step, real loading,
    const real* log_compensators, real* factors) {
    const real exponent = step == 0 ? 0 : loading * process[(step - 1) * batch + row];
    factors[0] = MATH(exp)(log_compensators[step] + exponent);
    factors[1] = MATH(exp)(log_compensators[step] - exponent);
}

// Writes I and Q to totals[slice, level, 2, side, batch], and the scaled end point of I's
// integrator to ends[batch]. Neighbouring blocks take the slices of the same samples, which then
// come from the cache.
extern "C" __global__ void integrate(
    uint64 seed, int64 first, int64 batch, int64 steps, int64 sides, real shared, real own,
    const real* loadings, const real* log_compensators, const real* cell_vols, const real* driver,
    const real* process, int64 slices, int64 levels, const int64* strides, double* totals,
    double* ends) {
    const int64 slice = blockIdx.x % slices, row = blockIdx.x / slices * blockDim.x + threadIdx.x;
    if (row >= batch) return;
    log_compensators += slice * (steps + 1);
    cell_vols += slice * steps;
    const real loading = loadings[slice];
    Normals spot = {seed, first + row, SPOT, 0, {}};
    int masks[MAX_LEVELS];
#pragma unroll
    for (int level = 0; level < MAX_LEVELS; ++level)
        masks[level] = level < levels ? (int)strides[level] - 1 : 0;

    double sums[MAX_LEVELS][2][2] = {}, end = 0;
    real held[MAX_LEVELS][2] = {};
    for (int64 start = 0; start < steps; start += CHUNK) {
        real parts[MAX_LEVELS][2][2] = {}, moved = 0;
        for (int64 step = start; step < start + CHUNK && step < steps; ++step) {
            real shock = driver[step * batch + row], factors[2];
            if (sides == 1) shock = shared * shock + own * spot.next();
            moved += shock;
            root_factors(process, batch, row, step, loading, log_compensators, factors);
#pragma unroll
            for (int level = 0; level < MAX_LEVELS; ++level) {
#pragma unroll
                for (int side = 0; side < 2; ++side) {
                    if (((int)step & masks[level]) == 0) held[level][side] = factors[side];
                    const real vol = held[level][side] * cell_vols[step];
                    parts[level][0][side] += (side ? -vol : vol) * shock;
                    parts[level][1][side] += vol * vol;
                }
            }
        }
        end += moved;
#pragma unroll
        for (int at = 0; at < 4 * MAX_LEVELS; ++at)
            sums[at / 4][at / 2 % 2][at % 2] += parts[at / 4][at / 2 % 2][at % 2];
    }
#pragma unroll
    for (int at = 0; at < 4 * MAX_LEVELS; ++at) {
        const int level = at / 4, part = at / 2 % 2, side = at % 2;
        if (level < levels && side < sides)
            totals[(((slice * levels + level) * 2 + part) * sides + side) * batch + row] =
                sums[level][part][side];
    }
    if (slice == 0) ends[row] = end / sqrt((double)steps);
}

// The Euler step for the first slice, with the volatility's factor held for `stride` cells. Writes
// log_spots[rows, side, batch] as Observations says. If they are wanted, it also writes
// variances[steps + 1, side, batch], and I and Q so far to running[2, integral_rows, side, batch].
extern "C" __global__ void euler(
    uint64 seed, int64 first, int64 batch, int64 steps, int64 sides, real shared, real own,
    const real* loadings, const real* log_compensators, const real* cell_vols, const real* driver,
    const real* process, const int64* starts, const real* pulls, const real* spreads, int64 stride,
    int64 with_variance, int64 integral_rows, real* log_spots, real* variances, real* running) {
    const int64 row = thread_index();
    if (row >= batch) return;
    const auto write = [&](real* out, int64 line, real path, real mirror) {
        out[line * sides * batch + row] = path;
        if (sides == 2) out[(line * 2 + 1) * batch + row] = mirror;
    };
    Normals spot = {seed, first + row, SPOT, 0, {}}, bridge = {seed, first + row, BRIDGE, 0, {}};
    real tracks[3][2] = {}, factors[2] = {};  // the log spot, I and Q, each for both sides
    const auto report = [&](int64 line) {
        write(log_spots, line, tracks[0][0], tracks[0][1]);
        if (integral_rows == 0) return;
        write(running, line, tracks[1][0], tracks[1][1]);
        write(running, integral_rows + line, tracks[2][0], tracks[2][1]);
    };
    report(0);
    for (int64 step = 0;; ++step) {
        if ((step & (stride - 1)) == 0)
            root_factors(process, batch, row, step, loadings[0], log_compensators, factors);
        if (with_variance) write(variances, step, factors[0] * factors[0], factors[1] * factors[1]);
        if (step == steps) return;
        const real normal = driver[step * batch + row], shock = shared * normal + own * spot.next();
        real moves[2], ends[3][2];
#pragma unroll
        for (int side = 0; side < 2; ++side) {
            const real vol = factors[side] * cell_vols[step];
            moves[side] = side ? -vol : vol;
            ends[0][side] = tracks[0][side] + (moves[side] * shock - vol * vol / 2);
            ends[1][side] = tracks[1][side] + moves[side] * (sides == 2 ? normal : shock);
            ends[2][side] = tracks[2][side] + vol * vol;
        }
        for (int64 line = starts[step]; line < starts[step + 1]; ++line) {
            const real wobble = spreads[line] > 0 ? spreads[line] * bridge.next() : 0;
#pragma unroll
            for (int at = 0; at < 6; ++at) {
                real& track = tracks[at / 2][at % 2];
                const real end = ends[at / 2][at % 2];
                track = end + pulls[line] * (track - end) + (at < 2 ? moves[at % 2] * wobble : 0);
            }
            report(line);
        }
#pragma unroll
        for (int at = 0; at < 6; ++at) tracks[at / 2][at % 2] = ends[at / 2][at % 2];
    }
}
