// Just enough of CUDA for g++ to compile the kernels and run them on the host.
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <functional>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static thread_local  // blocks run one at a time

struct Dimension {
    unsigned x;
};
static thread_local Dimension threadIdx, blockIdx, blockDim;

// A CUDA thread of a kernel with barriers. It hands control back at each one.
struct Fiber {
    ucontext_t context;
    bool is_done;
    alignas(64) char stack[1 << 14];
};
static thread_local ucontext_t scheduler;
static thread_local Fiber* running_fiber;
static thread_local std::function<void()> fiber_body;

static void __syncthreads() {
    if (!running_fiber) std::abort();
    swapcontext(&running_fiber->context, &scheduler);
}

static void run_fiber() {
    fiber_body();
    running_fiber->is_done = true;
}

template <typename T> static void sine_and_cosine(T half_turns, T* sine, T* cosine) {
    *sine = (T)std::sin(M_PI * half_turns);
    *cosine = (T)std::cos(M_PI * half_turns);
}
#define sincospi sine_and_cosine<double>
#define sincospif sine_and_cosine<float>

// Newton's method on the log of the nearer tail.
static double normcdfinv(double chance) {
    const double tail = chance < 0.5 ? chance : 1 - chance;
    double x = -std::sqrt(-2 * std::log(2 * tail));
    for (int turn = 0; turn < 6 && tail > 0; ++turn) {
        const double below = std::erfc(-x / M_SQRT2) / 2;
        x -= std::log(below / tail) * below * std::sqrt(2 * M_PI) * std::exp(x * x / 2);
    }
    return chance < 0.5 ? x : -x;
}

template <typename... Arguments, std::size_t... At>
static void call(void (*kernel)(Arguments...), void** values, std::index_sequence<At...>) {
    kernel(*static_cast<Arguments*>(values[At])...);
}

// Threads run in reverse order, up to each barrier in turn, which exposes one that leans on those
// before it.
template <typename... Arguments>
static void launch(
    void (*kernel)(Arguments...), unsigned blocks, unsigned threads, bool barriers, void** values) {
    const auto body = [&] { call(kernel, values, std::index_sequence_for<Arguments...>{}); };
    static thread_local std::vector<Fiber> fibers;
    blockDim.x = threads;
    if (!barriers) {
        for (blockIdx.x = blocks; blockIdx.x-- > 0;)
            for (threadIdx.x = threads; threadIdx.x-- > 0;) body();
        return;
    }
    fiber_body = body;
    fibers.resize(threads);
    for (Fiber& fiber : fibers) getcontext(&fiber.context);
    for (blockIdx.x = blocks; blockIdx.x-- > 0;) {
        for (Fiber& fiber : fibers) {
            fiber.context.uc_stack = {.ss_sp = fiber.stack, .ss_size = sizeof fiber.stack};
            fiber.context.uc_link = &scheduler;
            fiber.is_done = false;
            makecontext(&fiber.context, run_fiber, 0);
        }
        for (unsigned done = 0; done < threads;) {
            for (threadIdx.x = threads; threadIdx.x-- > 0;) {
                running_fiber = &fibers[threadIdx.x];
                swapcontext(&scheduler, &running_fiber->context);
                done += running_fiber->is_done;
            }
            if (done % threads) std::abort();  // some left while others waited at a barrier
        }
    }
    running_fiber = nullptr;
}
