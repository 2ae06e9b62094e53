// Faults and signals find the frames of small unoptimised functions whole, and pointers into those frames work.
// flags: -O0
#include "guest.h"

enum { SIGNALS = 300, MARK = 0x5eed };

static long *volatile cell;
static volatile int ticks;
static long faults, seen_in_frames;

static long fetch(long *from, long mark) { return *from + mark; }
static long middle(long *from, long turn) { return fetch(from, turn + MARK) - turn; }
static long outer(long *from, long turn) { return middle(from, turn) - MARK; }
static void end_of_chain(void) {}

static int is_in(void *function, void *next, greg_t address) { return (greg_t)function <= address && address < (greg_t)next; }

// Reads the arguments and the chain of callers from the stack, as a debugger would, and then changes an argument.
static void mend(int signal, siginfo_t *info, void *context) {
    long *frame = (long *)SAVED(context, RBP), *caller = (long *)frame[0];
    REQUIRE(is_in(fetch, middle, SAVED(context, RIP)) && is_in(middle, outer, frame[1]));
    REQUIRE(is_in(outer, end_of_chain, caller[1]));
    REQUIRE(frame[-1] == (long)cell && caller[-1] == (long)cell && frame[-2] == caller[-2] + MARK);
    seen_in_frames += caller[-2];
    frame[-2] += 1000;
    faults++;
    REQUIRE(mprotect(cell, PAGE, READ_WRITE) == 0);
}

// Past its first two instructions and before its last, a function has a frame.
static void inspect(int signal, siginfo_t *info, void *context) {
    long *frame = (long *)SAVED(context, RBP);
    if (is_in((char *)fetch + 8, (char *)middle - 1, SAVED(context, RIP))) {
        REQUIRE(is_in(middle, outer, frame[1]) && ((long *)frame[0])[-1] == (long)cell);
    }
    ticks++;
}

static long *opaque(long *pointer) {
    __asm__("bswap %0; bswap %0" : "+r"(pointer));
    return pointer;
}

static void put(long *to, long value) { *to = value; }

// Now and then the pointer goes to the function's own variable.
static long aliased(long turn, long *elsewhere) {
    long own = 1;
    long *choices[2] = {elsewhere, &own};
    put(opaque(choices[turn % 1009 == 1008]), turn);
    return own;
}

static int halves(long value) {
    union { long whole; int parts[2]; char bytes[8]; } both = {value};
    both.bytes[5] = 3;
    return both.parts[1] + both.parts[0];
}

int main(void) {
    cell = pages(1, READ_WRITE);
    *cell = 7;
    handle(SIGSEGV, mend, 0);
    long sum = 0;
    for (int round = 0; round < 20; round++) {
        for (long turn = 0; turn < HOT / 4; turn++) sum += outer(cell, turn + round);
        REQUIRE(mprotect(cell, PAGE, PROT_NONE) == 0);
    }
    SAY("%ld after %ld faults that saw %ld", sum, faults, seen_in_frames);
    REQUIRE(mprotect(cell, PAGE, READ_WRITE) == 0);

    handle(SIGALRM, inspect, 0);
    while (ticks < SIGNALS) {
        int seen = ticks;
        alarm_in(100);
        for (long turn = 0; ticks == seen; turn++) REQUIRE(outer(cell, turn) == 7);
    }

    long other = 0;
    sum = 0;
    for (long turn = 0; turn < 3 * HOT; turn++) sum += aliased(turn, &other) + halves(turn << 20);
    SAY("%ld %ld", sum, other);
}
