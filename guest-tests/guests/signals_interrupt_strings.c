// Repeated string instructions go on after faults at each page, and after timer signals. It says how many elements they do.
#include "guest.h"

enum { SHORT = 4 * PAGE, LONG = 64 * PAGE };

static volatile int ticks;

static void tick(int signal, siginfo_t *info, void *context) { ticks++; }

static void open_page(int signal, siginfo_t *info, void *context) {
    REQUIRE(mprotect((void *)((long)info->si_addr & -PAGE), PAGE, READ_WRITE) == 0);
}

#define STRING(name, instruction)                                                           \
    __attribute__((noipa)) static void name(char *to, char *from, long count) {             \
        __asm__ volatile(instruction : "+D"(to), "+S"(from), "+c"(count) : "a"(1) : "memory", "cc"); \
    }
STRING(compare, "repe cmpsb")
STRING(scan, "repne scasb")
STRING(fill, "rep stosb")
STRING(copy, "rep movsb")

int main(int count, char **arguments) {
    void (*in_turn[])(char *, char *, long) = {compare, scan, fill, copy};
    char *to = pages(LONG / PAGE, READ_WRITE), *from = pages(LONG / PAGE, READ_WRITE);
    int is_timed = count > 1;
    long elements = 0, length = is_timed ? LONG : SHORT;
    handle(SIGSEGV, open_page, 0);
    handle(SIGALRM, tick, 0);
    if (is_timed) REQUIRE(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    for (int turn = 0; turn < 12 || (is_timed && ticks < 30); turn++, elements += length)
        for (int index = 0; index < 4; index++) {
            if (!is_timed) REQUIRE(mprotect(to, length, PROT_NONE) == 0);
            in_turn[index](to, from, length);
        }
    change_mask(SIG_BLOCK, SIGALRM);
    SAY("%ld", elements);
}
