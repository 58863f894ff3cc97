// Runs a launch on one host thread: block after block, and in each, thread after thread.
// Where threads must meet, each has a stack of its own, and runs until it has to wait.
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#define MOST_THREADS 1024
#define STACK_BYTES (1 << 20)
#define GUARD_BYTES (1 << 16)

// gcc's own jumps, unlike swapcontext, make no system call.
typedef void* Jump[5];
typedef void Entry(Thread*, u8**);

typedef struct {
    Thread thread;
    State state;
    u32 barrier_or_mask, offer;
    Jump resume;
} Fiber;

static Fiber fibers[MOST_THREADS];
static u32 started_fibers;
static Jump to_scheduler, to_launch;
static Block block;
static _Alignas(1024) u8 shared[MOST_SHARED_BYTES];
static Entry* entry;
static u8** values;
static const char* failure;

static __attribute__((noinline, noreturn)) void jump(Jump target) { __builtin_longjmp(target, 1); }

static __attribute__((noinline)) void switch_stacks(Jump saved, Jump target) {
    if (!__builtin_setjmp(saved)) jump(target);
}

static __attribute__((noreturn)) void fail(const char* reason) {
    failure = reason;
    jump(to_launch);
}

static void meet(Thread* thread, State place, u32 barrier_or_mask, u32 offer) {
    Fiber* fiber = (Fiber*)thread;
    if (place == AT_WARP && !(barrier_or_mask >> thread->lane & 1))
        fail("a lane is missing from its own mask");
    fiber->state = place;
    fiber->barrier_or_mask = barrier_or_mask;
    fiber->offer = offer;
    switch_stacks(fiber->resume, to_scheduler);
}

// A fiber serves the same thread of every block and launch.
static void serve(int number) {
    Fiber* fiber = &fibers[number];
    for (;;) {
        switch_stacks(fiber->resume, to_scheduler);
        entry(&fiber->thread, values);
        fiber->state = DONE;
    }
}

static __attribute__((noinline)) void start_fiber(int number) {
    static u8* stacks[MOST_THREADS];
    if (!stacks[number]) {
        const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
        u8* stack = mmap(0, STACK_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0);
        if (stack == MAP_FAILED) fail("the host has no room for a thread's stack");
        mprotect(stack, GUARD_BYTES, PROT_NONE);
        stacks[number] = stack;
    }
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[number];
    // Stacks that all ended at the same offset would compete for the same lines of the cache.
    context.uc_stack.ss_size = STACK_BYTES - 320 * (number % 200);
    makecontext(&context, (void (*)(void))serve, 1, number);
    if (!__builtin_setjmp(to_scheduler)) setcontext(&context);
}

// Lets a thread go on, with the others of its mask, if all that have not ended are there.
static int release_warp(u32 number, u32 threads) {
    const u32 first = number - number % WARP, mask = fibers[number].barrier_or_mask;
    u32 met = 0, offers[WARP];
    memset(offers, POISON, sizeof offers);
    for (u32 lane = 0; lane < WARP && first + lane < threads; lane++) {
        const Fiber* other = &fibers[first + lane];
        if (!(mask >> lane & 1) || other->state == DONE) continue;
        if (other->state != AT_WARP || other->barrier_or_mask != mask) return 0;
        met |= 1u << lane;
        offers[lane] = other->offer;
    }
    for (u32 lane = 0; lane < WARP; lane++) {
        if (!(met >> lane & 1)) continue;
        Fiber* other = &fibers[first + lane];
        other->state = READY;
        other->thread.met = met;
        memcpy(other->thread.offers, offers, sizeof offers);
    }
    return 1;
}

// Lets the whole block go on, and returns the number of threads that have not ended.
static u32 release_block(u32 threads) {
    u32 barrier = 0;
    block.voters = block.votes = 0;
    for (Fiber* fiber = fibers; fiber < fibers + threads; fiber++) {
        if (fiber->state == DONE) continue;
        if (!block.voters) barrier = fiber->barrier_or_mask;
        if (fiber->state != AT_BLOCK || fiber->barrier_or_mask != barrier)
            fail("its threads wait for each other at different places");
        block.voters++;
        block.votes += fiber->offer;
        fiber->state = READY;
    }
    return block.voters;
}

static void run_in_turns(u32 threads) {
    for (; started_fibers < threads; started_fibers++) start_fiber(started_fibers);
    for (u32 number = 0; number < threads; number++) fibers[number].state = READY;
    int released;
    do {
        for (u32 number = 0; number < threads; number++)
            if (fibers[number].state == READY) switch_stacks(to_scheduler, fibers[number].resume);
        released = 0;
        for (u32 number = 0; number < threads; number++)
            if (fibers[number].state == AT_WARP) released |= release_warp(number, threads);
    } while (released || release_block(threads));
}

static Triple position(u64 number, Triple size) {
    return (Triple){number % size.x, number / size.x % size.y, number / size.x / size.y};
}

static __attribute__((noinline)) void run_grid(int threads_meet) {
    const u32 threads = block.size.x * block.size.y * block.size.z;
    const u64 blocks = (u64)block.grid.x * block.grid.y * block.grid.z;
    for (u32 number = 0; number < threads; number++)
        fibers[number].thread = (Thread){&block, position(number, block.size), number % WARP};
    for (u64 number = 0; number < blocks; number++) {
        block.index = position(number, block.grid);
        memset(shared, POISON, block.shared_bytes);
        if (threads_meet) run_in_turns(threads);
        else for (u32 thread = 0; thread < threads; thread++) entry(&fibers[thread].thread, values);
    }
}

// Returns the reason why the kernel failed, or null. `shape` holds the grid's and a block's sizes.
const char* launch(
    Entry* kernel, const Triple* shape, u32 shared_bytes, u8* globals, u8** arguments, int meets
) {
    entry = kernel;
    values = arguments;
    block = (Block){shape[0], shape[1], {}, globals, shared, shared_bytes, 0, 0, meet, fail};
    if (__builtin_setjmp(to_launch)) {
        started_fibers = 0;  // some were left in the middle of the kernel
        return failure;
    }
    run_grid(meets);
    return 0;
}
