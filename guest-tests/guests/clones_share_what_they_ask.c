// Each kind of child shares, copies and reports exactly what its flags say.
#include "guest.h"
#include <linux/sched.h>
#include <spawn.h>

static volatile int shared, released;
static pid_t parents_copy, childs_copy;

static int set_shared(void *value) { return shared = (long)value; }
static int check_id(void *unused) { return childs_copy == syscall(SYS_gettid); }
static void nothing(int signal, siginfo_t *info, void *context) {}

static int await_release(void *unused) {
    while (!released) sched_yield();
    return shared = 4;
}

static int start(int (*body)(void *), int flags, long argument) {
    return clone(body, (char *)pages(16, READ_WRITE) + 16 * PAGE, flags, (void *)argument, &parents_copy, NULL, &childs_copy);
}

static void *fork_and_leave(void *unused) {
    pid_t child = fork();
    if (child == 0) syscall(SYS_exit, 6);
    return (void *)(long)reap(child);
}

static int vfork_down(int depth) {
    pid_t child = vfork();
    if (child == 0) _exit(depth ? vfork_down(depth - 1) : 8);
    return reap(child) >> 8;
}

static void run_new_code_until_killed(void) {
    struct constant *code = pages(1, ANYTHING);
    alarm_in(1000);
    for (;;) {
        for (int i = 0; i < 500; i++) code[i] = CONSTANT(i);
        for (int i = 0; i < 500; i++) call(&code[i]);
    }
}

int main(void) {
    SHOW(reap(start(set_shared, SIGCHLD, 1)) + shared);
    SHOW(reap(start(set_shared, 0, 2)) + shared);
    SHOW(reap(start(set_shared, CLONE_VM | CLONE_VFORK | SIGCHLD, 3)) + shared);
    pid_t child;
    for (int turn = 0; turn < 3; turn++) {
        shared = released = 0;
        child = start(await_release, CLONE_VM | SIGCHLD, 0);
        released = 1;
        SHOW(reap(child) + shared);
    }
    SHOW(reap(child = start(check_id, CLONE_CHILD_SETTID | CLONE_PARENT_SETTID | SIGCHLD, 0)));
    SHOW(parents_copy == child && childs_copy == 0);
    SHOW(start(set_shared, CLONE_THREAD, 0));
    SHOW(start(set_shared, CLONE_SIGHAND, 0));

    int descriptor = -1;
    handle(SIGUSR1, nothing, 0);
    struct clone_args request = {CLONE_PIDFD | CLONE_CLEAR_SIGHAND, (uintptr_t)&descriptor, .exit_signal = SIGCHLD};
    SHOW(syscall(SYS_clone3, &request, 8));
    if ((child = syscall(SYS_clone3, &request, sizeof request)) == 0) kill(getpid(), SIGUSR1), _exit(0);
    if (child > 0) SAY("status %d, descriptor %d", reap(child), descriptor);

    // A vfork child's actions are its own.
    if ((child = vfork()) == 0) signal(SIGUSR1, SIG_DFL), shared = 5, _exit(7);
    SHOW(reap(child) + shared);
    SHOW(raise(SIGUSR1));
    SHOW(vfork_down(200));
    for (int turn = 0; turn < 20; turn++) {
        if ((child = vfork()) == 0) run_new_code_until_killed();
        REQUIRE(reap(child) == SIGALRM);
    }
    SHOW(start(set_shared, CLONE_VM | CLONE_THREAD | CLONE_SIGHAND | CLONE_FS | CLONE_NEWNS, 0));
    SHOW(posix_spawn(&child, "/nowhere", NULL, NULL, (char *[]){"x", NULL}, environ));
    SHOW(join(spawn(fork_and_leave, NULL)));
}
