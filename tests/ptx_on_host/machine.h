// What a translated kernel sees: PTX's types, its own thread, and the longer instructions.
#include <fenv.h>

typedef unsigned char u8, b8;
typedef unsigned short u16, b16;
typedef unsigned int u32, b32;
typedef unsigned long long u64, b64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;
typedef _Bool pred;

// Bytes of this value are a NaN in both precisions, and -1 as an integer.
#define POISON 0xff
#define WARP 32
#define INLINE static inline __attribute__((always_inline))

typedef struct { u32 x, y, z; } Triple;
typedef enum { READY, AT_BLOCK, AT_WARP, DONE } State;
typedef struct Thread Thread;

typedef struct {
    Triple grid, size, index;
    u8 *globals, *shared;
    u32 shared_bytes;
    u32 voters, votes;  // of the last barrier
    // Waits for the block at a numbered barrier, or for the lanes of a mask, and offers a value.
    void (*meet)(Thread*, State place, u32 barrier_or_mask, u32 offer);
    void (*fail)(const char* reason) __attribute__((noreturn));
} Block;

struct Thread {
    Block* block;
    Triple index;
    u32 lane;
    u32 met, offers[WARP];  // the lanes at the warp's last meeting, and their values
};

typedef union { u32 bits; f32 value; } Single;
typedef union { u64 bits; f64 value; } Double;
#define f32_of_bits(x) (((Single)(u32)(x)).value)
#define f64_of_bits(x) (((Double)(u64)(x)).value)
#define bits_of_f32(x) (((Single)(f32)(x)).bits)
#define bits_of_f64(x) (((Double)(f64)(x)).bits)

// Like a GPU's min and max, these pass over a NaN.
#define least(x, y) ({ __auto_type a = (x); __auto_type b = (y); b < a || a != a ? b : a; })
#define greatest(x, y) ({ __auto_type a = (x); __auto_type b = (y); b > a || a != a ? b : a; })
#define saturated(x) ({ __auto_type v = (x); v > 1 ? 1 : v > 0 ? v : 0; })
#define CLAMPED(type, x, lowest, highest, from_nan) ({ \
    __auto_type v = (x); \
    v != v ? (type)(from_nan) \
        : v <= lowest ? (type)lowest : v >= highest ? (type)highest : (type)v; \
})

// The host's own mode for this would flush doubles too.
INLINE f32 flushed(f32 x) {
    if (__builtin_expect(!(bits_of_f32(x) & 0x7f800000), 0)) return __builtin_copysignf(0, x);
    return x;
}

INLINE u64 aligned(Thread* thread, u64 address, u64 size) {
    if (address % size) thread->block->fail("it used a misaligned address");
    return address;
}

INLINE u64 shared_address(Thread* thread, u32 offset) {
    if (offset >= thread->block->shared_bytes) thread->block->fail("it left its shared memory");
    return (u64)thread->block->shared + offset;
}

static inline int highest_bit(u64 x) { return x ? 63 - __builtin_clzll(x) : -1; }

static inline int shift_to_top(u64 x, int bits) { return x ? bits - 1 - highest_bit(x) : -1; }

static inline u64 lowest_bits(u32 count) { return count < 64 ? (1ull << count) - 1 : ~0ull; }

static inline u64 reversed_bits(u64 x) {
    u64 reversed = 0;
    for (int bit = 0; bit < 64; bit++) reversed |= (x >> bit & 1) << (63 - bit);
    return reversed;
}

static inline u64 extracted_bits(s128 x, u8 first, u8 count, int is_signed) {
    const u64 field = x >> (first < 64 ? first : 64) & lowest_bits(count);
    const int is_negative = is_signed && count && field >> (count < 64 ? count - 1 : 63);
    return is_negative ? field | ~lowest_bits(count) : field;
}

static inline u64 inserted_bits(u64 field, u64 x, u8 first, u8 count) {
    if (first >= 64) return x;
    const u64 mask = lowest_bits(count) << first;
    return (x & ~mask) | (field << first & mask);
}

static inline u32 permuted_bytes(u32 low, u32 high, u32 choices) {
    u32 permuted = 0;
    for (int place = 0; place < 4; place++, choices >>= 4) {
        const s8 byte = ((u64)high << 32 | low) >> 8 * (choices & 7);
        permuted |= (u32)(u8)(choices & 8 ? byte >> 7 : byte) << 8 * place;
    }
    return permuted;
}

static inline u32 looked_up_bits(u32 a, u32 b, u32 c, u32 table) {
    u32 bits = 0;
    for (int row = 0; row < 8; row++)
        if (table >> row & 1) bits |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    return bits;
}

static inline u32 ballot(const Thread* thread) {
    u32 votes = 0;
    for (int lane = 0; lane < WARP; lane++) votes |= (u32)(thread->offers[lane] != 0) << lane;
    return votes & thread->met;
}

typedef enum { UP, DOWN, BFLY, IDX } Shuffle;

// Returns the lane that a shuffle reads, or -1 if that is outside the lane's own segment.
static inline int source_lane(int lane, Shuffle mode, u32 choice, u32 bounds) {
    const int step = choice % WARP, segment = (bounds >> 8) % WARP;
    const int first = lane & segment, limit = first | (bounds % WARP & ~segment);
    if (mode == UP) return lane - step >= limit ? lane - step : -1;
    const int source =
        mode == DOWN ? lane + step : mode == BFLY ? lane ^ step : first | (step & ~segment);
    return source <= limit ? source : -1;
}

// The first argument points to the text of the assertion.
#define ptx___assertfail(thread, text, ...) (thread)->block->fail(*(const char**)(text))
