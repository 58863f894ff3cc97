// The random stream of numerics/stream.py, and what all kernels share.
// source.py joins the .cu files in order, after defining `real`, MATH and the Python constants.

// Every index and count is 64-bit, so none can overflow and the host passes one integer type.
typedef long long int64;
typedef unsigned long long uint64;

// Aligned, so that a thread writes its four values with one wide store.
struct alignas(4 * sizeof(real)) Quad {
    real at[4];
};

__device__ __forceinline__ int64 thread_index() {
    return (int64)blockIdx.x * blockDim.x + threadIdx.x;
}

// Threefry's add-rotate-xor step.
__device__ __forceinline__ void mix(unsigned& left, unsigned& right, int bits) {
    left += right;
    right = ((right << bits) | (right >> (32 - bits))) ^ left;
}

// The Box-Muller transform: two random words to two standard normals.
__device__ __forceinline__ void box_muller(unsigned radial, unsigned angular, real* pair) {
    const real unit = (real)(1.0 / 2147483648.0);
    const real radius = MATH(sqrt)(-2 * MATH(log)(((real)(int)(radial >> 1) + (real)0.5) * unit));
    real sine, cosine;
    MATH(sincospi)((real)(int)angular * unit, &sine, &cosine);
    pair[0] = radius * cosine;
    pair[1] = radius * sine;
}

// The normals of steps 4 * quad to 4 * quad + 3, from Threefry-4x32.
__device__ __forceinline__ Quad normal_quad(uint64 seed, int64 sample, int64 quad, int64 component) {
    const int rotations[8][2] = ROTATIONS;
    const unsigned low = (unsigned)seed, high = (unsigned)(seed >> 32);
    const unsigned key[5] = {low, high, 0, 0, low ^ high ^ KEY_PARITY};
    unsigned x[4] = {(unsigned)sample + low, (unsigned)(sample >> 32) + high, (unsigned)quad,
                     (unsigned)component};
#pragma unroll
    for (int turn = 0; turn < ROUNDS; ++turn) {
        mix(x[0], x[turn % 2 ? 3 : 1], rotations[turn % 8][0]);
        mix(x[2], x[turn % 2 ? 1 : 3], rotations[turn % 8][1]);
        if (turn % 4 == 3) {
            const int injection = turn / 4 + 1;
#pragma unroll
            for (int word = 0; word < 4; ++word) x[word] += key[(injection + word) % 5];
            x[3] += injection;
        }
    }
    Quad normals;
    box_muller(x[0], x[1], normals.at);
    box_muller(x[2], x[3], normals.at + 2);
    return normals;
}

// One step's normal. It is selected, as a run-time index would move the quad out of the registers.
__device__ __forceinline__ real normal_at(uint64 seed, int64 sample, int64 step, int64 component) {
    const Quad quad = normal_quad(seed, sample, step >> 2, component);
    return step & 2 ? (step & 1 ? quad.at[3] : quad.at[2]) : (step & 1 ? quad.at[1] : quad.at[0]);
}

// One component's normals, step by step. They shift down, which needs no run-time index either.
struct Normals {
    uint64 seed;
    int64 sample, component, step;
    Quad waiting;

    __device__ __forceinline__ real next() {
        if ((step & 3) == 0) waiting = normal_quad(seed, sample, step >> 2, component);
        const real normal = waiting.at[0];
#pragma unroll
        for (int at = 0; at < 3; ++at) waiting.at[at] = waiting.at[at + 1];
        ++step;
        return normal;
    }
};
