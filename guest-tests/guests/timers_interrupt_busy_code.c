// Does a fixed piece of work again and again, until as many timer signals as its argument says have landed in it.
#include "guest.h"

static volatile int ticks;
static unsigned table[64];

static void tick(int signal, siginfo_t *info, void *context) { ticks++; }

__attribute__((noipa)) static unsigned mix(unsigned value) { return value & 4 ? value * 5 + 1 : value >> 1; }

__attribute__((noipa)) static unsigned busy(void) {
    unsigned value = 27;
    for (int index = 0; index < 64; index++) table[index] = index;
    for (int turn = 0; turn < 500; turn++) {
        value = mix(value + table[value % 64]);
        if (value & 2) table[turn % 64] ^= value;
    }
    return value;
}

int main(int count, char **arguments) {
    int wanted = count > 1 ? atoi(arguments[1]) : 10;
    unsigned first = busy();
    handle(SIGALRM, tick, 0);
    while (ticks < wanted) {
        int seen = ticks;
        alarm_in(100);
        while (ticks == seen) REQUIRE(busy() == first);
    }
}
