// A little of everything that interrupts the flow of instructions, short enough to be run in lockstep.
// flags: -static
#include "guest.h"

#include <cpuid.h>
#include <time.h>
#include <x86intrin.h>

static volatile int rang, total, is_stopped;
static volatile long progress;
static sigjmp_buf escape;

static void ring(int signal, siginfo_t *information, void *context) { rang = 1; }
static void leave(int signal, siginfo_t *information, void *context) { siglongjmp(escape, signal); }

static void *count(void *unused) {
    for (int turn = 0; turn < 500; turn++) __sync_fetch_and_add(&total, 1);
    return NULL;
}

// Its loop ends only once another thread has seen it make progress.
static void *count_until_stopped(void *unused) {
    static __thread volatile long own;
    while (!is_stopped) own++, progress++;
    return (void *)(own - progress);
}

static void *stop_counting(void *unused) {
    while (progress < 100) {}
    is_stopped = 1;
    return NULL;
}

int main(void) {
    pthread_t first = spawn(count, NULL), second = spawn(count, NULL);
    while (total < 1000) {}
    join(first), join(second);
    SAY("counted %d", total);

    first = spawn(count_until_stopped, NULL), second = spawn(stop_counting, NULL);
    SHOW(join(first)), join(second);

    handle(SIGALRM, ring, 0);
    alarm_in(1000);
    while (!rang) {}

    handle(SIGSEGV, leave, 0), handle(SIGILL, leave, 0);
    int signal = sigsetjmp(escape, 1);
    SAY("signal %d", signal);
    if (signal == 0) *(volatile char *)pages(1, PROT_READ) = 1;
    if (signal == SIGSEGV) __builtin_trap();

    struct constant *code = pages(1, ANYTHING);
    for (int value = 0; value < 3; value++) *code = CONSTANT(value), SAY("code gives %d", call_often(code, 50));

    unsigned words[4];
    struct timespec now;
    __cpuid(1, words[0], words[1], words[2], words[3]);
    REQUIRE(words[3] != 0 && __rdtsc() != 0 && clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    SAY("%.20Lf", 1.0L / total);
}
