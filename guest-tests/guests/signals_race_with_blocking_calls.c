// A read that only a handler can satisfy never hangs, whenever the signal comes; without SA_RESTART it is interrupted.
#include "guest.h"

static int ends[2];

static void supply(int signal, siginfo_t *info, void *context) { REQUIRE(write(ends[1], "", 1) == 1); }
static void again(int signal, siginfo_t *info, void *context) { alarm_in(1000); }

int main(void) {
    char byte;
    REQUIRE(pipe(ends) == 0);
    handle(SIGALRM, supply, SA_RESTART);
    for (int turn = 0; turn < 1500; turn++) {
        alarm_in(1 + turn % 20);
        for (volatile int delay = turn % 97 * 20; delay; delay--) {}
        REQUIRE(read(ends[0], &byte, 1) == 1);
    }
    handle(SIGALRM, again, 0);
    alarm_in(1000);
    SHOW(read(ends[0], &byte, 1));
}
