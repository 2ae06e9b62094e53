// Loops of x87 code, whose whole state is shown wherever it can be seen: at their exits, at faults and in signals. An
// argument runs the one of that name alone.
// flags: -static -mno-red-zone
#include "guest.h"

enum { COUNT = 2048, TRAPPED = COUNT / 2 + 5, ALL_MASKED = 0x37f, DIVIDE_MASK = 4 };

_Alignas(PAGE) double doubles[COUNT], results[COUNT];
_Alignas(PAGE) long double longs[COUNT];
_Alignas(PAGE) float floats[COUNT];
_Alignas(PAGE) int integers[COUNT];

static uint64_t hash(const void *bytes, size_t count) {
    uint64_t sum = 0;
    for (size_t at = 0; at < count; at++) sum = sum * 1000003 + ((const uint8_t *)bytes)[at];
    return sum;
}

// With the registers that are empty, which keep their last values.
static void show_saved_state(const char *place, struct _libc_fpstate *state) {
    SAY("%s: status %x, tags %x, registers %lx", place, state->swd, state->ftw, hash(state->_st, sizeof state->_st));
}

static void show_state(void) {
    struct { uint32_t control, status, tags, pointer, unused[3]; uint8_t stack[80]; } state;
    __asm__ volatile("fnsave %0" : "=m"(state));
    SAY("status %hx, tags %hx, after %x, registers %lx, results %lx", state.status, state.tags, state.pointer,
        hash(state.stack, sizeof state.stack), hash(results, sizeof results) + hash(longs, sizeof longs));
}

static void *page_of(void *address) { return (void *)((uintptr_t)address & -PAGE); }
static void trap(void *element) { REQUIRE(mprotect(page_of(element), PAGE, PROT_NONE) == 0); }

static void release(int signal, siginfo_t *info, void *context) {
    struct _libc_fpstate *state = ((ucontext_t *)context)->uc_mcontext.fpregs;
    SAY("signal %d at %llx", signal, SAVED(context, RIP));
    show_saved_state("there", state);
    if (signal == SIGSEGV) REQUIRE(mprotect(page_of(info->si_addr), PAGE, READ_WRITE) == 0);
    else state->cwd = ALL_MASKED, state->swd &= ~0x80ff;
}

// RCX counts up from 0, and label 2 leaves early.
#define LOOP(before, body)                                                                                              \
    __asm__ volatile(before "; xor %%ecx, %%ecx; 1: mov %%rcx, %%rdx; shl $4, %%rdx;" body                              \
                            "; inc %%ecx; cmp %0, %%ecx; jne 1b; 2:" ::"i"(COUNT) : "rax", "rcx", "rdx", "cc", "memory"); \
    show_state()
#define DOUBLE " doubles(,%%rcx,8);"
#define RESULT " results(,%%rcx,8);"
#define LONG " longs(%%rdx);"

static void dot(void) {
    trap(&doubles[TRAPPED]);
    LOOP("fldz", "fldt" LONG "fmull" DOUBLE "faddp");
}

static void horner(void) {
    trap(&results[TRAPPED]), trap(&longs[TRAPPED + 600]);
    LOOP("fldpi; fldl2e", "fldl" DOUBLE "fld %%st; fmul %%st(2); fadd %%st(3); fmul %%st(1); fsubr %%st(2); fxch; fdivrp;"
                          "fstl" RESULT "fchs; fstpt" LONG);
}

// Its values move round the stack.
static void exchanges(void) {
    trap(&floats[TRAPPED]);
    LOOP("fld1; fldln2; fldlg2", "fxch %%st(2); fadds floats(,%%rcx,4); fxch; fabs; fsqrt; fst %%st(2); fsub %%st, %%st(1)");
}

static void conversions(void) {
    trap(&integers[TRAPPED]);
    LOOP("fldl2t", "fildl integers(,%%rcx,4); fdiv %%st(1); fsts floats(,%%rcx,4); fld %%st; frndint; faddp; fistpll" RESULT);
}

static void comparisons(void) {
    doubles[COUNT - 9] = -1;
    LOOP("fldz; fldz", "fldl" DOUBLE "fdiv %%st(1); fstp %%st; fldl" DOUBLE "fcomi %%st(2); jb 2f; fucomi %%st(1);"
                       "fcmovb %%st(1), %%st; fstp %%st(1)");
    doubles[COUNT - 9] = 1;
}

// The pipeline runs ahead into a division by zero. That shows, as a flag or a trap, only if the loop gets there.
static void flags(void) {
    for (int way = 0; way < 4; way++) {
        uint16_t control = way < 2 ? ALL_MASKED : ALL_MASKED & ~DIVIDE_MASK;
        for (int at = 0; at <= COUNT / 2; at++) floats[at] = at != COUNT / 2 - way % 2;
        __asm__ volatile("fldcw %0" ::"m"(control));
        LOOP("fldpi", "fld %%st; fdivs floats(,%%rcx,4); fstpl" RESULT "cmp $1023, %%ecx; je 2f");
    }
}

// The same code, on a stack that has no room for it in the end.
static void overflow(void) {
    for (int depth = 0; depth < 9; depth++) {
        for (int pushed = 0; pushed < depth; pushed++) __asm__ volatile("fld1");
        LOOP("", "fldl" DOUBLE "fmul %%st(1); fstpl" RESULT);
    }
}

static volatile int alarms;
static void count_alarm(int signal, siginfo_t *info, void *context) { alarms++; }

// Whatever a signal interrupts, the two values stay equal and the stack as deep.
static void signals(void) {
    handle(SIGALRM, count_alarm, 0);
    for (int round = 1; round <= 20; round++) {
        long double left = 0, right = 0;
        alarm_in(500);
        __asm__ volatile("1: fld1; faddp; fxch; fld1; faddp; cmp %3, %2; jne 1b" : "+t"(left), "+u"(right) : "m"(alarms), "r"(round));
        REQUIRE(left == right);
    }
    __asm__ volatile("fninit");
}

#define CASE(name) {#name, name}

int main(int count, char **words) {
    static const struct { const char *name; void (*run)(void); } cases[] = {
        CASE(dot), CASE(horner), CASE(exchanges), CASE(conversions), CASE(comparisons), CASE(flags), CASE(overflow), CASE(signals),
    };
    for (uint32_t at = 0, state = 1; at < COUNT; at++) {
        integers[at] = (state = state * 747796405 + 1) >> 12;
        floats[at] = doubles[at] = longs[at] = integers[at] / 777.0L;
    }
    handle(SIGSEGV, release, 0), handle(SIGFPE, release, 0);
    for (size_t at = 0; at < sizeof cases / sizeof *cases; at++)
        if (count == 1 || strcmp(words[1], cases[at].name) == 0) cases[at].run();
}
