// The kernels that walk along time. See EulerPlan for the mathematics.
// driver and process are [steps, batch]; process[j] is the value at the end of cell j.
// The spot's shock is shared * driver + orthogonal * an independent normal.
//
// A thread takes one sample through one SEGMENT of steps. A long grid has few samples in a batch,
// so a thread for each whole path would leave most of a card idle. Every stride divides SEGMENT.

// Steps summed in working precision before they are added in float64, which bounds the rounding.
constexpr int64 CHUNK = 64;

// sqrt(v / xi) at grid point `step`, on a path and on its mirror image.
__device__ __forceinline__ void root_factors(
    const real* process, int64 batch, int64 row, int64 step, real vol_of_vol,
    const real* log_compensators, const real* reaches, const real* tables, real* factors) {
    const real y = step == 0 ? 0 : process[(step - 1) * batch + row], exponent = vol_of_vol * y;
    if (tables) {
        factors[0] = look_up(tables + step * NODES, 1, y * reaches[step]);
        factors[1] = look_up(tables + step * NODES, 1, -y * reaches[step]);
        return;
    }
    factors[0] = MATH(exp)(log_compensators[step] + exponent);
    factors[1] = MATH(exp)(log_compensators[step] - exponent);
}

// Writes each segment's part of I and Q to parts[segment, scenario, level, 2, pair, batch], and of
// the scaled end point of I's integrator to end_parts[segment, batch]. Neighbouring blocks take the
// scenarios of the same samples, which then come from the cache.
extern "C" __global__ void integrate(
    uint64 seed, int64 first, int64 batch, int64 steps, int64 paths_per_sample, real shared,
    real orthogonal, const real* vol_of_vols, const real* log_compensators, const real* cell_vols,
    const real* driver, const real* process, int64 scenarios, int64 levels, const int64* strides,
    int64 linked, const real* reaches, const real* tables, double* parts, double* end_parts) {
    const int64 scenario = blockIdx.x % scenarios;
    const int64 thread = blockIdx.x / scenarios * blockDim.x + threadIdx.x;
    const int64 row = thread % batch, segment = thread / batch, begin = segment * SEGMENT;
    if (begin >= steps) return;
    const int64 stop = begin + SEGMENT < steps ? begin + SEGMENT : steps;
    log_compensators += scenario * (steps + 1);
    cell_vols += scenario * steps;
    tables = linked ? tables + scenario * (steps + 1) * NODES : nullptr;
    const real vol_of_vol = vol_of_vols[scenario];
    Normals spot = {seed, first + row, SPOT, begin, {}};
    int masks[MAX_LEVELS];
#pragma unroll
    for (int level = 0; level < MAX_LEVELS; ++level)
        masks[level] = level < levels ? (int)strides[level] - 1 : 0;

    double sums[MAX_LEVELS][2][2] = {}, end = 0;
    real held[MAX_LEVELS][2] = {};
    for (int64 start = begin; start < stop; start += CHUNK) {
        real chunk[MAX_LEVELS][2][2] = {}, moved = 0;
        for (int64 step = start; step < start + CHUNK && step < stop; ++step) {
            real shock = driver[step * batch + row], factors[2];
            if (paths_per_sample == 1) shock = shared * shock + orthogonal * spot.next();
            moved += shock;
            root_factors(process, batch, row, step, vol_of_vol, log_compensators, reaches, tables,
                         factors);
#pragma unroll
            for (int level = 0; level < MAX_LEVELS; ++level) {
#pragma unroll
                for (int mirror = 0; mirror < 2; ++mirror) {
                    if (((int)step & masks[level]) == 0) held[level][mirror] = factors[mirror];
                    const real vol = held[level][mirror] * cell_vols[step];
                    chunk[level][0][mirror] += (mirror ? -vol : vol) * shock;
                    chunk[level][1][mirror] += vol * vol;
                }
            }
        }
        end += moved;
#pragma unroll
        for (int at = 0; at < 4 * MAX_LEVELS; ++at)
            sums[at / 4][at / 2 % 2][at % 2] += chunk[at / 4][at / 2 % 2][at % 2];
    }
    parts += (segment * scenarios + scenario) * levels * 2 * paths_per_sample * batch + row;
#pragma unroll
    for (int at = 0; at < 4 * MAX_LEVELS; ++at) {
        const int level = at / 4, integral = at / 2 % 2, mirror = at % 2;
        if (level < levels && mirror < paths_per_sample)
            parts[((level * 2 + integral) * paths_per_sample + mirror) * batch] =
                sums[level][integral][mirror];
    }
    if (scenario == 0) end_parts[thread] = end / sqrt((double)steps);
}

// Adds parts[segments, count] into totals[count].
extern "C" __global__ void add_segments(
    int64 segments, int64 count, const double* parts, double* totals) {
    const int64 thread = thread_index();
    if (thread >= count) return;
    double sum = 0;
    for (int64 segment = 0; segment < segments; ++segment) sum += parts[segment * count + thread];
    totals[thread] = sum;
}

// The Euler step of the paper's section 3.3, for the first scenario, with the volatility's factor
// held for `stride` cells.
//
// A first launch, with `reporting` off, writes how far each segment but the last moves the log spot,
// I and Q to carries[segment, 6, batch]. The second starts each segment from the sum of those before
// it, and writes log_spots[rows, pair, batch] as Observations says. If they are wanted, it also writes
// variances[steps + 1, pair, batch], and I and Q so far to running[2, integral_rows, pair, batch].
extern "C" __global__ void euler(
    uint64 seed, int64 first, int64 batch, int64 steps, int64 paths_per_sample, real shared,
    real orthogonal, const real* vol_of_vols, const real* log_compensators, const real* cell_vols,
    const real* driver, const real* process, const int64* starts, const real* pulls,
    const real* stds, const int64* draws, int64 stride, int64 with_variance,
    int64 integral_rows, int64 reporting, real* carries, real* log_spots, real* variances,
    real* running, int64 linked, const real* reaches, const real* tables) {
    const int64 row = thread_index() % batch, segment = thread_index() / batch;
    const int64 begin = segment * SEGMENT, stop = begin + SEGMENT < steps ? begin + SEGMENT : steps;
    if (begin >= steps || (!reporting && stop == steps)) return;
    const auto write = [&](real* out, int64 line, real path, real mirror) {
        out[line * paths_per_sample * batch + row] = path;
        if (paths_per_sample == 2) out[(line * 2 + 1) * batch + row] = mirror;
    };
    Normals spot = {seed, first + row, SPOT, begin, {}};
    real tracks[3][2] = {}, factors[2] = {};  // the log spot, I and Q, on a path and its mirror
    const auto report = [&](int64 line) {
        write(log_spots, line, tracks[0][0], tracks[0][1]);
        if (integral_rows == 0) return;
        write(running, line, tracks[1][0], tracks[1][1]);
        write(running, integral_rows + line, tracks[2][0], tracks[2][1]);
    };
    if (reporting && segment == 0) report(0);
    for (int64 before = 0; reporting && before < segment; ++before) {
#pragma unroll
        for (int at = 0; at < 6; ++at)
            tracks[at / 2][at % 2] += carries[(before * 6 + at) * batch + row];
    }
    for (int64 step = begin; step < stop || step == steps; ++step) {
        if ((step & (stride - 1)) == 0)
            root_factors(process, batch, row, step, vol_of_vols[0], log_compensators, reaches,
                         linked ? tables : nullptr, factors);
        if (reporting && with_variance)
            write(variances, step, factors[0] * factors[0], factors[1] * factors[1]);
        if (step == stop) break;
        const real normal = driver[step * batch + row];
        const real shock = shared * normal + orthogonal * spot.next();
        const real integrator = paths_per_sample == 2 ? normal : shock;
        real moves[2], ends[3][2];
#pragma unroll
        for (int mirror = 0; mirror < 2; ++mirror) {
            const real vol = factors[mirror] * cell_vols[step];
            moves[mirror] = mirror ? -vol : vol;
            ends[0][mirror] = tracks[0][mirror] + (moves[mirror] * shock - vol * vol / 2);
            ends[1][mirror] = tracks[1][mirror] + moves[mirror] * integrator;
            ends[2][mirror] = tracks[2][mirror] + vol * vol;
        }
        // The Brownian bridge to each time that is observed in this cell.
        for (int64 line = starts[step]; reporting && line < starts[step + 1]; ++line) {
            real bridge_noise = stds[line];
            if (bridge_noise > 0) bridge_noise *= normal_at(seed, first + row, draws[line], BRIDGE);
#pragma unroll
            for (int at = 0; at < 6; ++at) {
                real& track = tracks[at / 2][at % 2];
                const real end = ends[at / 2][at % 2];
                track = end + pulls[line] * (track - end) +
                        (at < 2 ? moves[at % 2] * bridge_noise : 0);
            }
            report(line);
        }
#pragma unroll
        for (int at = 0; at < 6; ++at) tracks[at / 2][at % 2] = ends[at / 2][at % 2];
    }
    if (reporting) return;
#pragma unroll
    for (int at = 0; at < 6; ++at) carries[(segment * 6 + at) * batch + row] = tracks[at / 2][at % 2];
}
