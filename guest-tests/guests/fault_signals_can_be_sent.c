// SIGSEGV, which plait needs for itself, can be sent, blocked, waited for, ignored and inherited like any other signal.
#include "guest.h"
#include <poll.h>
#include <sys/signalfd.h>

static void note(int signal, siginfo_t *info, void *context) { SAY("handler: code %d", info->si_code); }

static int is_pending(int signal) {
    sigset_t set;
    sigpending(&set);
    return sigismember(&set, signal);
}

static void *await(void *set) { return (void *)(long)sigwaitinfo(set, NULL); }

int main(int count, char **args) {
    sigset_t set;
    if (count > 1) {
        sigprocmask(SIG_BLOCK, NULL, &set);
        SAY("after exec: blocked %d, pending %d, SIGBUS ignored %d", sigismember(&set, SIGSEGV), is_pending(SIGSEGV),
            signal(SIGBUS, SIG_DFL) == SIG_IGN);
        return 0;
    }
    handle(SIGSEGV, note, 0);
    raise(SIGSEGV);
    siginfo_t forged = {.si_signo = SIGSEGV, .si_code = SEGV_MAPERR};
    syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), SIGSEGV, &forged);

    change_mask(SIG_BLOCK, SIGSEGV);
    raise(SIGSEGV);
    SHOW(is_pending(SIGSEGV));
    change_mask(SIG_UNBLOCK, SIGSEGV);

    change_mask(SIG_BLOCK, SIGSEGV);
    raise(SIGSEGV);
    sigemptyset(&set);
    SHOW(sigsuspend(&set));
    raise(SIGSEGV);
    sigaddset(&set, SIGSEGV);
    SHOW(sigwaitinfo(&set, NULL));

    struct signalfd_siginfo received;
    raise(SIGSEGV);
    SHOW(read(signalfd(-1, &set, SFD_NONBLOCK), &received, sizeof received));
    syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), SIGSEGV, &forged);
    SHOW(is_pending(SIGSEGV));
    SHOW(sigwaitinfo(&set, NULL));
    pthread_t waiter = spawn(await, &set);
    kill(getpid(), SIGSEGV);
    SHOW(join(waiter));

    // Neither a blocked nor an ignored signal ends a wait.
    signal(SIGBUS, SIG_IGN);
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    pid_t child = fork();
    if (child == 0) {
        for (int i = 0; i < 6; i++) usleep(2000), kill(getppid(), i & 1 ? SIGSEGV : SIGBUS);
        _exit(write(ends[1], "", 1) != 1);
    }
    SHOW(poll(&(struct pollfd){ends[0], POLLIN}, 1, -1));
    SHOW(reap(child));

    // Nor does a stream of them keep a timed wait from ending.
    if ((child = fork()) == 0) for (int i = 0;; i++) usleep(2000), kill(getppid(), i & 1 ? SIGSEGV : SIGBUS);
    SHOW(poll(NULL, 0, 100));
    kill(child, SIGKILL);
    SHOW(reap(child));
    execl("/proc/self/exe", args[0], "again", NULL);
    return 1;
}
