// The first thread's stack follows its limit. Overflow reaches a handler on the alternate stack, or else kills.
// ends: signal 11
#include "guest.h"
#include <sys/resource.h>

static sigjmp_buf back;
static char *volatile deepest;

static void escape(int signal, siginfo_t *info, void *context) { siglongjmp(back, 1); }

__attribute__((noinline)) static void sink(void) {
    volatile char room[2000];
    deepest = (char *)room;
    if (deepest) sink();
    room[0] = 0;
}

int main(void) {
    struct rlimit limit;
    getrlimit(RLIMIT_STACK, &limit);
    sigaltstack(&(stack_t){pages(16, READ_WRITE), 0, 16 * PAGE}, NULL);
    handle(SIGSEGV, escape, SA_ONSTACK);
    for (volatile int megabytes = 1; megabytes <= 4; megabytes *= 2) {
        limit.rlim_cur = megabytes << 20;
        REQUIRE(setrlimit(RLIMIT_STACK, &limit) == 0);
        if (!sigsetjmp(back, 1)) sink();
        SAY("%ld MiB deep", ((char *)&limit - deepest + (1 << 19)) >> 20);
    }
    handle(SIGSEGV, escape, 0);
    sink();
}
