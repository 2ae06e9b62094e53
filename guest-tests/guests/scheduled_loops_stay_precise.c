// Loops that each invite one of the translator's techniques, and then upset it: by a fault in the middle of an array,
// by aliasing, or by values that change. An argument runs the one of that name alone.
// flags: -static -fno-tree-vectorize -fno-if-conversion -fno-if-conversion2
#include "guest.h"

#define KERNEL __attribute__((noipa)) static

enum { COUNT = 2048, TRAPPED = COUNT / 2 + 5 };
typedef uint32_t lanes __attribute__((vector_size(16)));

static _Alignas(PAGE) long input[COUNT], output[COUNT];
static _Alignas(PAGE) double reals[COUNT];
static long setting = 3, *volatile settings = &setting;

static void *page_of(void *address) { return (void *)((uintptr_t)address & -PAGE); }

// Shows where the fault was and what had been stored by then, and lets the instruction run again.
static void release(int signal, siginfo_t *info, void *context) {
    REQUIRE(mprotect(page_of(info->si_addr), PAGE, READ_WRITE) == 0);
    long *edge = page_of(&output[TRAPPED]);
    SAY("fault at %llx on %p, after %ld and before %ld", SAVED(context, RIP), info->si_addr, edge[-1], edge[0]);
}

static void trap(void *element) { REQUIRE(mprotect(page_of(element), PAGE, PROT_NONE) == 0); }

KERNEL long with_rare_exits(long *from, long *to, long factor) {
    long sum = 0;
    for (int at = 0; at < COUNT; at++) {
        sum += from[at] * factor;
        if (__builtin_expect(from[at] % 256 == 7, 0)) sum ^= sched_getscheduler(0);
        to[at] = sum * factor;
    }
    return sum;
}

KERNEL long sum_then_product(long *from, long count, long left, long right) {
    long sum = 0;
    do sum += *from++;
    while (--count);
    __asm__("" : "+r"(left), "+r"(sum));
    return sum + left * right;
}

KERNEL long with_a_join(long *from, long *to, long factor) {
    long sum = 0;
    for (int at = 0; at < COUNT; at++) {
        if (__builtin_expect(from[at] % 16 == 0, 0)) to[at] = factor += sum;
        __asm__ volatile("");
        sum += factor * at;
    }
    return sum;
}

KERNEL long with_two_conditions(long *from, long *to) {
    for (int at = 0; at < COUNT; at++)
        if (from[at] & 3 && ((volatile long *)from)[at] > 300) to[at] = at;
    return to[TRAPPED - 1] + to[TRAPPED] + to[TRAPPED + 1];
}

KERNEL long after_a_slow_test(long *from, long factor) {
    if (__builtin_expect(factor * factor == 4, 0)) return sched_yield();
    return *from * factor;
}

// Three branches and three stores are ready together, which no two templates can hold.
KERNEL long with_many_exits(long *from, volatile long *to) {
    for (int at = 0; at < COUNT; at++) {
        long value = from[at];
        if (value == -1) return 1;
        to[0] = at;
        if (value == -2) return 2;
        to[1] = at;
        if (value == -3) return 3;
        to[2] = value * value, to[3] = value << 5;
    }
    return to[2];
}

KERNEL long stored_and_loaded(long *from, volatile long *to) {
    long sum = 0;
    for (int at = 0; at < COUNT; at++) to[at] = from[at] + sum, sum = to[at] * 3;
    return sum;
}

KERNEL long scattered(long *from, long *to, long *watched) {
    long sum = 0;
    for (int at = 0; at < COUNT; at++) to[from[at]] = sum * at + 1, sum += *watched * 5;
    return sum;
}

KERNEL long always_aliased(long *to, long *watched) {
    long sum = 0;
    for (int at = 0; at < 8 * COUNT; at++) *to = sum * at + 1, sum += *watched * 5;
    return sum;
}

// The store hits neither load, but the JIT checks the two as one span.
KERNEL long between_fields(long *fields, long *between) {
    long sum = 1;
    for (int at = 0; at < COUNT; at++) *between = sum * sum * sum, sum += fields[0] * 3 + fields[2] * 5 + at;
    return sum;
}

KERNEL double dot_product(double *left, double *right) {
    double sum = 0;
    for (int at = 0; at < COUNT; at++) sum += left[at] * right[at];
    return sum;
}

// The inner loop of a matrix multiplication.
KERNEL void add_scaled_row(double *restrict row, double *restrict other, double factor) {
    for (int at = 0; at < COUNT / 2; at++) row[at] += factor * other[at];
}

KERNEL long squares_until_negative(long *from, long *to) {
    long *start = to;
    for (long value; (value = *from++) >= 0;) *to++ = value * value;
    return to - start;
}

KERNEL long rolling_hash(long *from) {
    uint64_t hash = 1;
    for (int at = 0; at < COUNT; at++) hash = hash << 1 ^ from[at];
    return hash;
}

KERNEL long rolling_lanes(lanes *from) {
    lanes hash = {0};
    for (int at = 0; at < COUNT / 2; at++) hash = hash << 3 ^ from[at];
    return hash[0] + hash[2];
}

KERNEL long scaled_by_setting(long *from, long *to, int changes_at) {
    for (int at = 0; at < COUNT; at++) {
        to[at] = *settings * from[at];
        if (at == changes_at) setting++;
    }
    return to[changes_at] + to[COUNT - 1];
}

// The links go up in steps, apart from a few that lead elsewhere.
KERNEL long through_links(long ***links, long *to) {
    for (int at = 0; at < COUNT; at++) to[at] = **links[at] * **links[at] * at;
    return to[COUNT - 1] + to[TRAPPED];
}

// Each load may read what has just been stored, which waits for a slow test.
KERNEL long behind_slow_tests(volatile long *from, volatile long *to, volatile int *watched) {
    long sum = *from;
    for (int at = 0; at < COUNT; at++) {
        if (__builtin_expect(from[at] * sum == 7, 0)) return sched_yield();
        to[at] = at * 0x100000001;
        sum = (uint32_t)watched[2 * at + 1] * (long)at * at;
    }
    return sum;
}

KERNEL long mixed_narrowly(long *from) {
    unsigned a = 1, b = 2, c = 3, d = 4, e = 5, f = 6, g = 7, h = 8;
    for (int at = 0; at < COUNT; at++) {
        unsigned value = from[at];
        a ^= value, b = (b + value) & 0xfff, c = (c ^ value) + 1, d = (d | value) ^ 5;
        e = (e + value) & 0x7ff, f = (f & value) + 9, g = (g ^ value) & 0x3f7, h = (h + value) & 0x1ff;
    }
    return a + b + c + d + e + f + g + h;
}

static void nothing(void) {}
static void branches(void) { trap(&output[TRAPPED]), SHOW(with_rare_exits(input, output, 3)); }
static void join_paths(void) { trap(&output[TRAPPED]), SHOW(with_a_join(input, output, 3)); }
static void conditions(void) { trap(&output[TRAPPED]), SHOW(with_two_conditions(input, output)); }
static void many_exits(void) { SHOW(with_many_exits(input, output)); }
static void reloads(void) { trap(&output[TRAPPED]), SHOW(stored_and_loaded(input, output)); }
static void rare_aliases(void) { SHOW(scattered(input, output, &output[input[TRAPPED]])); }
static void near_aliases(void) { SHOW(between_fields(output, output + 1)); }
static void constant_aliases(void) { SHOW(always_aliased(output, output)); }
static void dot(void) { trap(&reals[TRAPPED]), SAY("%a", dot_product(reals, reals)); }
static void row(void) { add_scaled_row(reals, reals + COUNT / 2, 1.5), SAY("%a", reals[COUNT / 2 - 1]); }
static void hash(void) { trap(&input[TRAPPED]), SHOW(rolling_hash(input)); }
static void hash_lanes(void) { trap(&input[TRAPPED]), SHOW(rolling_lanes((lanes *)input)); }
static void changing_value(void) { SHOW(scaled_by_setting(input, output, COUNT - 100)); }

static void changing_stride(void) {
    static long *targets[COUNT], **links[COUNT];
    for (int at = 0; at < COUNT; at++) targets[at] = &input[at % 100 ? at : at / 2], links[at] = &targets[at];
    trap(&input[TRAPPED]), SHOW(through_links(links, output));
}

static void buffered_stores(void) { trap(&output[TRAPPED]), SHOW(behind_slow_tests(input, output, (int *)output)); }

static void slow_test(void) {
    long sum = 0;
    trap(&input[TRAPPED]);
    for (int at = 0; at < COUNT; at++) sum += after_a_slow_test(input + at, sum | 1);
    SHOW(sum);
}

static void inner_loop(void) {
    long sum = 0;
    trap(&input[TRAPPED]);
    for (int at = 0; at < COUNT - 3; at++) sum += sum_then_product(input + at, 3, at, sum);
    SHOW(sum);
}

enum { ALL_MASKED = 0x1f80, OVERFLOW_MASK = 0x400 };

static void mask_overflow(int signal, siginfo_t *info, void *context) {
    SAY("overflow at %llx", SAVED(context, RIP));
    ((ucontext_t *)context)->uc_mcontext.fpregs->mxcsr |= OVERFLOW_MASK;
}

// The pipeline runs ahead into an element that overflows. That shows, as a flag or a trap, only if the loop gets there.
static void float_flags(void) {
    handle(SIGFPE, mask_overflow, 0);
    for (int way = 0; way < 4; way++) {
        reals[COUNT / 2 - 1] = 0;
        reals[COUNT / 2 - way % 2] = 1e308;
        __builtin_ia32_ldmxcsr(way < 2 ? ALL_MASKED : ALL_MASKED & ~OVERFLOW_MASK);
        add_scaled_row((double *)memset(output, 0, sizeof output), reals, 3);
        SAY("%x", __builtin_ia32_stmxcsr());
    }
}

static void sentinel(void) {
    input[COUNT - 1] = -1, trap(&output[TRAPPED]);
    SHOW(squares_until_negative(input, output));
    input[COUNT - 1] = 0;
}

static void widening_values(void) {
    input[COUNT - 50] += 1 << 20;
    SHOW(mixed_narrowly(input));
}

#define CASE(name) {#name, name}

int main(int count, char **words) {
    static const struct { const char *name; void (*run)(void); } cases[] = {
        CASE(nothing), CASE(branches), CASE(inner_loop), CASE(join_paths), CASE(conditions), CASE(slow_test),
        CASE(many_exits), CASE(reloads), CASE(rare_aliases), CASE(constant_aliases), CASE(dot), CASE(row), CASE(sentinel), CASE(float_flags),
        CASE(near_aliases), CASE(hash), CASE(hash_lanes), CASE(changing_value), CASE(widening_values),
        CASE(changing_stride), CASE(buffered_stores),
    };
    for (uint32_t at = 0, state = 1; at < COUNT; at++) reals[at] = input[at] = (state = state * 747796405 + 1) >> 22;
    handle(SIGSEGV, release, 0);
    for (size_t at = 0; at < sizeof cases / sizeof *cases; at++)
        if (count == 1 || strcmp(words[1], cases[at].name) == 0) cases[at].run();
}
