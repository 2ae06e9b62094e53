// One thread runs code that a tool can hold in translation. Meanwhile the other makes system calls, takes a signal, changes
// mappings and runs new code, and then says so. With `held` for an argument, it first waits until the tool has the code.
#include "guest.h"

// The tool knows the block by its first instruction, which has the address of these words.
static volatile struct { int is_held, may_go_on; } words;
static volatile int signals;

static void *run_marked_code(void *unused) {
    // mov r15, &words; ret
    unsigned char *code = pages(1, ANYTHING);
    uintptr_t address = (uintptr_t)&words;
    memcpy(code, "\x49\xbf", 2), memcpy(code + 2, &address, 8), code[10] = 0xc3;
    __asm__ volatile("sub $128, %%rsp; call *%0; add $128, %%rsp" : : "r"(code) : "r15", "memory");
    return unused;
}

static void count(int signal, siginfo_t *information, void *context) { signals++; }

int main(int arguments, char **args) {
    pthread_t thread = spawn(run_marked_code, NULL);
    while (arguments > 1 && !words.is_held) usleep(1000);
    handle(SIGUSR1, count, 0);
    for (int i = 0; i < HOT / 4; i++) raise(SIGUSR1);
    void *page = pages(1, READ_WRITE);
    SHOW(mprotect(page, PAGE, READ_RUN));
    SHOW(munmap(page, PAGE));
    SAY("%d signals, %.3f", signals, strtod("2.5", NULL));
    words.may_go_on = 1;
    REQUIRE(pthread_join(thread, NULL) == 0);
}
