// The SIGTRAP of a perf event is a signal like any other, though it has a code as a fault's has.
#include "guest.h"
#include <linux/perf_event.h>

static volatile int traps;

static void count(int signal, siginfo_t *information, void *context) { traps += information->si_code == 6; }

int main(void) {
    handle(SIGTRAP, count, 0);
    struct perf_event_attr event = {.size = sizeof event, .type = PERF_TYPE_SOFTWARE, .config = PERF_COUNT_SW_CPU_CLOCK};
    event.sample_period = 5000000, event.exclude_kernel = event.remove_on_exec = event.sigtrap = 1;
    int descriptor = syscall(SYS_perf_event_open, &event, 0, -1, -1, 0);
    while (descriptor >= 0 && traps < 5) {}
    close(descriptor);
    SHOW(traps >= 5);
}
