// The averaged scheme of docs/averaged.md. Its formulas are the functions whose names start with
// add_, which formulas.py generates from the array code. Samples run along the last axis.

// One thread for each entry of out[coordinates, count], as in numerics/sobol.py. `numbers` holds the
// shifts and then each bit's directions, all of shape (coordinates, SCRAMBLINGS).
extern "C" __global__ void sobol_normals(
    int64 first, int64 count, int64 coordinates, const unsigned* numbers, real* out) {
    const int64 thread = thread_index(), sample = first + thread % count;
    if (thread >= count * coordinates) return;
    numbers += thread / count * SCRAMBLINGS + sample % SCRAMBLINGS;
    unsigned word = *numbers;
    for (int64 point = sample / SCRAMBLINGS; point; point >>= 1) {
        numbers += coordinates * SCRAMBLINGS;
        if (point & 1) word ^= *numbers;
    }
    const real tail = ((real)(word >> 31 ? ~word : word) + (real)0.5) * (real)(1.0 / 4294967296.0);
    out[thread] = normcdfinv(tail) * (word >> 31 ? -1 : 1);
}

// Adds equation (9) over the cells from span[0] up to span[1] to sums[mirror][sum]. The cells of
// all levels are laid end to end.
__device__ __forceinline__ void path_sums(
    int64 count, int64 cells, int64 scenario, int64 sample, const int64* span,
    const int64* convolutions, const real* coefficients, const real* constants,
    int64 linked, const int64* table_sets, const real* tables,
    const real* increments, const real* processes, real (&sums)[2][SUMS]) {
    processes += convolutions[scenario] * cells * count;
    if (linked) {
        for (int64 cell = span[0]; cell < span[1]; ++cell) {
            const real* of_cell = coefficients + (scenario * cells + cell) * LINK_COEFFICIENTS;
            const real* table = tables + (table_sets[scenario] * cells + cell) * NODES * 4;
            const real place = processes[cell * count + sample] * of_cell[0];
            real read[2][4];
#pragma unroll
            for (int at = 0; at < 8; ++at)
                read[at / 4][at % 4] = look_up(table + at % 4, 4, at < 4 ? place : -place);
            add_linked_cell(of_cell, &read[0][0], increments + cell * count + sample, &sums[0][0]);
        }
        sums[0][2] = MATH(fmax)(sums[0][2], (real)0);
        sums[1][2] = MATH(fmax)(sums[1][2], (real)0);
        return;
    }
    for (int64 cell = span[0]; cell < span[1]; ++cell) {
        const real exponent = processes[cell * count + sample] * constants[3 * scenario];
        add_cell(coefficients + (scenario * cells + cell) * COEFFICIENTS, &exponent,
                 increments + cell * count + sample, &sums[0][0]);
    }
}

// One thread for each sample of each span of each scenario. A span is its two ends, then its
// level's first span and number of spans. `out` holds one level after another, each as a
// contiguous array [scenario, sum, span, mirror, sample].
extern "C" __global__ void period_sums(
    int64 count, int64 cells, int64 scenarios, int64 span_count, const int64* spans,
    const int64* convolutions, const real* coefficients, const real* constants,
    int64 linked, const int64* table_sets, const real* tables,
    const real* increments, const real* processes, real* out) {
    const int64 sample = thread_index() % count, span = thread_index() / count % span_count;
    const int64 scenario = thread_index() / count / span_count;
    if (scenario >= scenarios) return;
    real sums[2][SUMS] = {};
    path_sums(count, cells, scenario, sample, spans + 4 * span, convolutions, coefficients,
              constants, linked, table_sets, tables, increments, processes, sums);
    const int64 first = spans[4 * span + 2], periods = spans[4 * span + 3];
    out += ((first * scenarios + scenario * periods) * SUMS + span - first) * 2 * count + sample;
#pragma unroll
    for (int at = 0; at < 2 * SUMS; ++at)
        out[(at / 2 * periods * 2 + at % 2) * count] = sums[at % 2][at / 2];
}

// One thread for each sample of each level of each scenario. It goes from the Gaussian process to
// the regression's variables, out[scenario, variable], with nothing written in between.
extern "C" __global__ void option_variables(
    int64 count, int64 cells, int64 scenarios, int64 levels, int64 strikes, const int64* spans,
    const int64* convolutions, const real* coefficients, const real* constants,
    int64 linked, const int64* table_sets, const real* tables,
    const real* increments, const real* processes, const real* normals, const real* options,
    double* out) {
    const int64 sample = thread_index() % count, level = thread_index() / count % levels;
    const int64 scenario = thread_index() / count / levels;
    if (scenario >= scenarios) return;
    real sums[2][SUMS] = {};
    path_sums(count, cells, scenario, sample, spans + 4 * level, convolutions, coefficients,
              constants, linked, table_sets, tables, increments, processes, sums);
    const int64 regressors = 2 + AVERAGED_CONTROLS * levels;
    out += scenario * (regressors + (strikes + 1) * levels) * count + sample;
    if (level == 0) {
        out[0] = 1;
        out[count] = normals[sample] * normals[sample] - 1;
    }
    const real* rho = constants + 3 * scenario + 1;
    real controls[AVERAGED_CONTROLS] = {};
    add_controls(&sums[0][0], rho, rho + 1, controls);
#pragma unroll
    for (int at = 0; at < AVERAGED_CONTROLS; ++at)
        out[(2 + level * AVERAGED_CONTROLS + at) * count] = controls[at];
    for (int64 strike = 0; strike <= strikes; ++strike) {
        real value = 0;
        if (strike == strikes) add_digital(&sums[0][0], rho, &value);
        else add_option(&sums[0][0], rho, options + (scenario * strikes + strike) * 3, &value);
        out[(regressors + strike * levels + level) * count] = value;
    }
}
