// Just enough of CUDA for g++ to compile the kernels and run them on the host.
#include <barrier>
#include <cmath>
#include <cstdlib>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static  // blocks run one at a time

struct Dimension {
    unsigned x;
};
static thread_local Dimension threadIdx, blockIdx, blockDim;
static thread_local std::barrier<>* block_barrier;

static void __syncthreads() {
    if (!block_barrier) std::abort();
    block_barrier->arrive_and_wait();
}

template <typename T> static void sine_and_cosine(T half_turns, T* sine, T* cosine) {
    *sine = (T)std::sin(M_PI * half_turns);
    *cosine = (T)std::cos(M_PI * half_turns);
}
#define sincospi sine_and_cosine<double>
#define sincospif sine_and_cosine<float>

template <typename... Arguments, std::size_t... At>
static void call(void (*kernel)(Arguments...), void** values, std::index_sequence<At...>) {
    kernel(*static_cast<Arguments*>(values[At])...);
}

// Kernels with barriers get a real thread for each CUDA thread. The others run in reverse order,
// which exposes a thread that leans on the ones before it.
template <typename... Arguments>
static void launch(
    void (*kernel)(Arguments...), unsigned blocks, unsigned threads, bool barriers, void** values) {
    const auto run = [&](unsigned block, unsigned thread) {
        blockIdx.x = block, threadIdx.x = thread, blockDim.x = threads;
        call(kernel, values, std::index_sequence_for<Arguments...>{});
    };
    if (!barriers) {
        for (unsigned block = blocks; block-- > 0;)
            for (unsigned thread = threads; thread-- > 0;) run(block, thread);
        return;
    }
    std::barrier<> barrier(threads);
    std::vector<std::jthread> team;
    for (unsigned thread = 0; thread < threads; ++thread)
        team.emplace_back([&, thread] {
            block_barrier = &barrier;
            for (unsigned block = 0; block < blocks; ++block) {
                run(block, thread);
                barrier.arrive_and_wait();
            }
        });
}
