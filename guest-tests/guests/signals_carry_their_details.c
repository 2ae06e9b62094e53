// Uses the C library's own two signals, then real-time ones that carry values, then a fault.
// flags: -g -O0
// ends: exit 3
#include "guest.h"

static void *idle(void *unused) {
    while (pause() == -1) {}
    return NULL;
}

static void caught(int signal, siginfo_t *information, void *context) {
    if (signal == SIGSEGV) _exit(3);
    SAY("signal %d has %d", signal, information->si_value.sival_int);
}

int nothing(void) { return 0; }

int main(void) {
    pthread_t thread = spawn(idle, NULL);
    REQUIRE(setgid(getgid()) == 0 && pthread_cancel(thread) == 0 && join(thread) == PTHREAD_CANCELED);
    int signals[] = {34, 63, 64};
    for (int n = 0; n < 3; n++) {
        handle(signals[n], caught, 0);
        // The protocol has to escape this byte.
        REQUIRE(sigqueue(getpid(), signals[n], (union sigval){.sival_int = '#'}) == 0);
    }
    handle(SIGSEGV, caught, 0);
    return *(volatile int *)0x1234;
}
