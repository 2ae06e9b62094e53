// A thread has exactly the flags and the mask that it was started with, and a child copied from among threads can work.
#include "guest.h"

enum { THREAD = CLONE_VM | CLONE_SIGHAND | CLONE_THREAD, LIBRARY_SIGNALS = 3ul << 31 };
static volatile int is_alive, is_done, steps;

static int close_ninth(void *unused) { return steps++, syscall(SYS_close, 9); }

static void run_thread(int flags) {
    is_alive = 1;
    char *stack = (char *)pages(8, READ_WRITE) + 8 * PAGE;
    REQUIRE(clone(close_ninth, stack, THREAD | CLONE_CHILD_CLEARTID | flags, NULL, NULL, NULL, &is_alive) > 0);
    if (flags & CLONE_VFORK) SHOW(steps);
    while (is_alive) sched_yield();
}

static void signals_of_the_library_stay_pending(void) {
    uint64_t mask = LIBRARY_SIGNALS, pending;
    REQUIRE(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &mask, NULL, 8) == 0);
    for (int signal = 32; signal < 34; signal++)
        REQUIRE(syscall(SYS_rt_sigaction, signal, (uint64_t[4]){0}, NULL, 8) == 0 && kill(getpid(), signal) == 0);
    run_thread(CLONE_FILES);
    SHOW(syscall(SYS_rt_sigpending, &pending, 8) + (pending == mask));
}

static void *join_first(void *first) { join((pthread_t)first), _exit(5); }

static void first_thread_can_be_joined(void) {
    spawn(join_first, (void *)pthread_self());
    syscall(SYS_exit, 0);
}

// It meets vector instructions for the first time, and has its calls looked into, for as long as the other forks.
static void *keep_busy(void *code) {
    for (char *next = code; !is_done && *next; next += 5) call(next), access("/proc/self/exe", F_OK);
    return NULL;
}

static void copies_find_no_lock_taken(void) {
    enum { FUNCTIONS = 20000 };
    char *code = pages(5 * FUNCTIONS / PAGE + 1, ANYTHING);
    // pxor xmm0, xmm1; ret
    for (int i = 0; i < FUNCTIONS; i++) memcpy(code + 5 * i, "\x66\x0f\xef\xc1\xc3", 5);
    pthread_t thread = spawn(keep_busy, code);
    for (int i = 0; i < 40; i++) {
        pid_t child = i & 1 ? fork() : syscall(SYS_clone, 0, 0, 0, 0, 0);
        if (!child) alarm(20), call(code + 5 * (FUNCTIONS - 1)), _exit(access("/proc/self/exe", F_OK));
        REQUIRE(reap(child) == 0);
    }
    is_done = 1;
    join(thread);
}

int main(void) {
    APART(signals_of_the_library_stay_pending());
    APART(first_thread_can_be_joined());
    APART(copies_find_no_lock_taken());
    int flags[] = {0, CLONE_VFORK, CLONE_FILES};
    for (int i = 0; i < 3; i++) {
        REQUIRE(dup2(1, 9) == 9);
        run_thread(flags[i]);
        SHOW(fcntl(9, F_GETFD));
    }
    // Each of these has the thread-local storage of the one before, and its registers may lie where that one's did.
    for (int i = 0; i < 8; i++) {
        char *stack = (char *)pages(8, READ_WRITE) + 8 * PAGE;
        SHOW(reap(clone(close_ninth, stack, CLONE_VM | (i & 4 ? CLONE_VFORK : 0), NULL)) + steps);
    }
}
