// Threads wait in the calls that a debugger could disturb, and say how each ended.
// flags: -g -O0
#include "guest.h"
#include <poll.h>
#include <sys/signalfd.h>

enum { HOUR = 3600 * 1000, WAITERS = 3 };
static sigset_t all;
static int channel[2];
static volatile pid_t ids[WAITERS];
int pokes;

int poke(void) { return ++pokes; }
void all_are_waiting(void) {}
static void caught(int signal, siginfo_t *information, void *context) {}

static void *take_signal(void *unused) {
    ids[0] = gettid();
    SHOW(sigwaitinfo(&all, NULL));
    return NULL;
}

static void *poll_signals(void *unused) {
    struct pollfd wanted = {signalfd(-1, &all, SFD_NONBLOCK), POLLIN};
    struct signalfd_siginfo signal = {};
    ids[1] = gettid();
    REQUIRE(poll(&wanted, 1, HOUR) == 1 && read(wanted.fd, &signal, sizeof signal) == sizeof signal);
    SAY("signalfd gave %d", signal.ssi_signo);
    return NULL;
}

static void *read_bytes(void *unused) {
    char bytes[16] = {}, *next = bytes;
    ids[2] = gettid();
    while (read(channel[0], next, 1) == 1 && *next != '.') next++;
    SAY("read %s", bytes);
    return NULL;
}

static void *interrupt_first_thread(void *unused) {
    await_call(getpid(), SYS_poll);
    REQUIRE(tgkill(getpid(), getpid(), SIGUSR1) == 0);
    return NULL;
}

int main(void) {
    closefrom(3);
    REQUIRE(pipe(channel) == 0 && sigfillset(&all) == 0 && pthread_sigmask(SIG_BLOCK, &all, NULL) == 0);
    void *(*bodies[])(void *) = {take_signal, poll_signals, read_bytes};
    long calls[] = {SYS_rt_sigtimedwait, SYS_poll, SYS_read};
    pthread_t threads[WAITERS];
    for (int n = 0; n < WAITERS; n++) {
        threads[n] = spawn(bodies[n], NULL);
        while (!ids[n]) sched_yield();
        await_call(ids[n], calls[n]);
    }
    all_are_waiting();
    SAY("%s is left", await_call(ids[1], SYS_poll) < HOUR ? "less" : "the first timeout");
    for (int n = 0; n < 2; n++) REQUIRE(pthread_kill(threads[n], SIGTERM) == 0 && !join(threads[n]));
    REQUIRE(write(channel[1], ".", 1) == 1 && !join(threads[2]));

    handle(SIGUSR1, caught, 0);
    change_mask(SIG_UNBLOCK, SIGUSR1);
    pthread_t interrupter = spawn(interrupt_first_thread, NULL);
    SHOW(poll(&(struct pollfd){channel[0], POLLIN}, 1, HOUR));
    join(interrupter);
}
