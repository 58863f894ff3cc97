// The kernels around cuFFT: they turn the stream into the Gaussian process of a Filter.
// Together they are the convolution (3.4) of the paper.

// One thread for four cells of one sample. Writes the normals and their zero padding to
// padded[batch, length], and the part of the exact cells' Wiener integrals that those normals do
// not explain to local[batch, outputs]. sigma[scaled, cells] multiplies the first `scaled` samples.
extern "C" __global__ void draw(
    uint64 seed, int64 first, int64 batch, int64 component, int64 first_quad, int64 cells,
    int64 length, const real* near, int64 residuals, int64 kappa, const real* sigma, int64 scaled,
    int64 outputs, real* padded, real* local) {
    const int64 quads = length / 4, thread = thread_index();
    if (thread >= batch * quads) return;
    const int64 row = thread / quads, quad = thread % quads, start = 4 * quad;
    const auto cell_normals = [&](int64 at, int64 source) {
        Quad values = normal_quad(seed, first + row, first_quad + at, source);
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            if (4 * at + i >= cells) values.at[i] = 0;
            else if (row < scaled) values.at[i] *= sigma[row * cells + 4 * at + i];
        }
        return values;
    };
    ((Quad*)padded)[thread] = start < cells ? cell_normals(quad, component) : Quad{};

    const int64 first_output = cells - outputs;
    if (outputs == 0 || start >= cells || start + 4 <= first_output) return;
    Quad sums = {};
    for (int64 residual = 0; residual < residuals; ++residual) {
        // Earlier cells are drawn again, which is cheaper than sharing them through memory.
        for (int64 back = 0; back <= quad && 4 * back - 3 < kappa; ++back) {
            const Quad extra = cell_normals(quad - back, RESIDUAL + residual);
#pragma unroll
            for (int to = 0; to < 4; ++to) {
#pragma unroll
                for (int from = 0; from < 4; ++from) {
                    const int64 lag = 4 * back + to - from;
                    if (lag >= 0 && lag < kappa)
                        sums.at[to] += near[residual * kappa + lag] * extra.at[from];
                }
            }
        }
    }
#pragma unroll
    for (int i = 0; i < 4; ++i) {
        if (start + i >= first_output && start + i < cells)
            local[row * outputs + start + i - first_output] = sums.at[i];
    }
}

struct alignas(2 * sizeof(real)) Complex {
    real re, im;
};

// Multiplies each row of transform[batch, bins] by the weights' spectrum.
extern "C" __global__ void multiply(
    int64 batch, int64 bins, const Complex* spectrum, Complex* transform) {
    const int64 thread = thread_index();
    if (thread >= batch * bins) return;
    const Complex a = transform[thread], b = spectrum[thread % bins];
    transform[thread] = Complex{a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// Completes local[batch, outputs] with the last cells of convolved[batch, length].
extern "C" __global__ void gather(
    int64 batch, int64 cells, int64 length, int64 outputs, const real* convolved, real* local) {
    const int64 thread = thread_index();
    if (thread >= batch * outputs) return;
    local[thread] += convolved[thread / outputs * length + cells - outputs + thread % outputs];
}

// Adds local to convolved, and transposes that sum and the driver to [steps, batch]: the kernels
// that walk along time have a thread for each sample, and then read adjacent addresses.
// One block for a tile of TILE samples and TILE steps.
extern "C" __global__ void transpose(
    int64 batch, int64 steps, int64 length, const real* padded, const real* convolved,
    const real* local, real* driver, real* process) {
    // The extra column puts a tile's columns in different banks of shared memory.
    __shared__ real tiles[2][TILE][TILE + 1];
    const int64 tiles_along_time = (steps + TILE - 1) / TILE;
    const int64 first_row = blockIdx.x / tiles_along_time * TILE;
    const int64 first_step = blockIdx.x % tiles_along_time * TILE;
    const int lane = threadIdx.x % TILE, stride = blockDim.x / TILE;
    for (int line = threadIdx.x / TILE; line < TILE; line += stride) {
        const int64 row = first_row + line, step = first_step + lane;
        if (row < batch && step < steps) {
            tiles[0][line][lane] = padded[row * length + step];
            tiles[1][line][lane] = convolved[row * length + step] + local[row * steps + step];
        }
    }
    __syncthreads();
    for (int line = threadIdx.x / TILE; line < TILE; line += stride) {
        const int64 row = first_row + lane, step = first_step + line;
        if (row < batch && step < steps) {
            driver[step * batch + row] = tiles[0][lane][line];
            process[step * batch + row] = tiles[1][lane][line];
        }
    }
}
