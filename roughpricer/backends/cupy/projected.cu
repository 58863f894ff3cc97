// The projected scheme of docs/projected.md. formulas.py generates add_weighted_payoff from the
// array code.

// One thread for each entry of out[smile, strike, scrambling], so a warp takes one option and needs
// no reduction. `increments` has a row for each cell, and then one of the paths' log weights. `vols`
// has a row for each cell of each smile; under a link, it holds places in the tables.
extern "C" __global__ void projected_sums(
    int64 count, int64 cells, int64 options, int64 strikes, int64 linked, const real* increments,
    const real* vols, const real* centres, const real* drift, const real* constants,
    const real* tables, const real* route_drifts, real* out) {
    const int64 option = thread_index() / SCRAMBLINGS, smile = option / strikes;
    if (option >= options) return;
    vols += smile * cells * count;
    centres += option * cells;
    drift += option * cells;
    constants += option * OPTION_CONSTANTS;
    real total = 0;
    for (int64 sample = thread_index() % SCRAMBLINGS; sample < count; sample += SCRAMBLINGS) {
        real noise = 0, shared = 0, orthogonal = 0;
        real log_weight = increments[cells * count + sample];
        real exponents[ROUTES] = {};
        for (int64 cell = 0; cell < cells; ++cell) {
            const real increment = increments[cell * count + sample];
            log_weight -= drift[cell] * increment;
            if (linked) {
                const real* table = tables + (smile * cells + cell) * NODES * 4;
                const real place = vols[cell * count + sample] + centres[cell];
                noise += look_up(table, 4, place) * (increment + drift[cell]);
                noise -= look_up(table + 1, 4, place);
                shared += look_up(table + 2, 4, place);
                orthogonal += look_up(table + 3, 4, place);
#pragma unroll
                for (int route = 0; route < ROUTES; ++route) {
                    const real gap = route_drifts[(option * ROUTES + route) * cells + cell] - drift[cell];
                    exponents[route] += (increment - gap / 2) * gap;
                }
            } else {
                const real vol = vols[cell * count + sample] * centres[cell];
                noise += vol * (increment + drift[cell] - constants[OWN_WEIGHT]);
                shared += vol * vol * constants[SHARED];
                orthogonal += vol * vol * (1 - constants[SHARED]);
            }
        }
        if (linked) {
            real densities = 0;
#pragma unroll
            for (int route = 0; route < ROUTES; ++route) densities += MATH(exp)(exponents[route]);
            log_weight -= MATH(log)(densities / ROUTES);
        }
        const real sums[4] = {noise, shared, MATH(fmax)(orthogonal, (real)0), log_weight};
        add_weighted_payoff(constants, sums, &total);
    }
    out[thread_index()] = total;
}
