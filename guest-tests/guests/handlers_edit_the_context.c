// A timer reaches a loop that makes no calls, and what its handler writes in the context takes effect.
#include "guest.h"

extern char way_out[];
static volatile int alarms;

static void divert(int signal, siginfo_t *info, void *context) {
    ucontext_t *saved = context;
    REQUIRE(((uintptr_t)saved->uc_mcontext.fpregs & 63) == 0 && ((uintptr_t)context & 15) == 0);
    if (SAVED(context, RBX) < HOT || ++alarms < 5) return alarm_in(500);
    SAVED(context, RIP) = (greg_t)way_out;
    SAVED(context, RBX) = 77;
    SAVED(context, EFL) |= 1;
    saved->uc_mcontext.fpregs->_xmm[3].element[0] = 88;
    sigaddset(&saved->uc_sigmask, SIGUSR2);
}

int main(void) {
    long counter = 0;
    int vector;
    char carry;
    handle(SIGALRM, divert, 0);
    change_mask(SIG_BLOCK, SIGALRM);
    alarm_in(500);
    register long size __asm__("r10") = 8;
    uint64_t none = 0;
    long number = SYS_rt_sigprocmask;
    __asm__ volatile("pcmpeqd %%xmm3, %%xmm3; syscall; 1: add $1, %0; jmp 1b; way_out: setc %1; movd %%xmm3, %2"
                     : "+b"(counter), "=r"(carry), "=r"(vector), "+a"(number)
                     : "D"(SIG_SETMASK), "S"(&none), "d"(0), "r"(size), "m"(none)
                     : "rcx", "r11", "xmm3");
    sigset_t mask;
    sigprocmask(SIG_BLOCK, NULL, &mask);
    SAY("RBX %ld, carry %d, XMM3 %d, SIGUSR2 blocked %d", counter, carry, vector, sigismember(&mask, SIGUSR2));
}
