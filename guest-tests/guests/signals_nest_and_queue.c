// Signals that are unblocked together stack their frames, real-time ones queue, and action flags do what they say.
#include "guest.h"
#include <poll.h>

static int depth;

static void note(int signal, siginfo_t *info, void *context) {
    uint64_t mask;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, &mask, 8);
    SAY("signal %d, value %d, mask %#lx, then %#lx", signal, info->si_value.sival_int, mask,
        *(uint64_t *)&((ucontext_t *)context)->uc_sigmask);
}

static void recurse(int signal, siginfo_t *info, void *context) {
    int mine = ++depth;
    if (mine < 3) raise(signal);
    SAY("handler %d ends after %d began", mine, depth);
}

static void on_alternate(int signal, siginfo_t *info, void *context) {
    stack_t now, *saved = &((ucontext_t *)context)->uc_stack;
    sigaltstack(NULL, &now);
    SAY("flags %#x, saved %#x, on it %d", now.ss_flags, saved->ss_flags,
        (size_t)((char *)&now - (char *)saved->ss_sp) < saved->ss_size);
    SHOW(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL));
}

int main(void) {
    sigset_t all, none;
    sigfillset(&all), sigemptyset(&none);
    int order[] = {SIGRTMIN + 1, SIGUSR2, SIGRTMIN, SIGRTMIN + 1, SIGUSR2, SIGHUP, SIGRTMIN};
    sigprocmask(SIG_SETMASK, &all, NULL);
    for (int i = 0; i < 7; i++) handle(order[i], note, 0), sigqueue(getpid(), order[i], (union sigval){i});
    sigprocmask(SIG_SETMASK, &none, NULL);

    change_mask(SIG_BLOCK, SIGHUP);
    raise(SIGHUP);
    SHOW(ppoll(NULL, 0, NULL, &none));

    for (int flags = 0; depth = 0, flags < 2; flags++) handle(SIGUSR1, recurse, flags * SA_NODEFER), raise(SIGUSR1);
    handle(SIGURG, note, SA_RESETHAND);
    raise(SIGURG), raise(SIGURG);

    handle(SIGUSR1, on_alternate, SA_ONSTACK);
    for (unsigned disarm = 0; disarm < 2; disarm++) {
        stack_t stack = {pages(16, READ_WRITE), disarm << 31, 16 * PAGE};
        SHOW(sigaltstack(&stack, NULL));
        raise(SIGUSR1);
        sigaltstack(NULL, &stack);
        SAY("afterwards: flags %#x, size %zu", stack.ss_flags, stack.ss_size);
    }
}
