// The x87's instruction pointer is a guest address, in an environment and in the frame of a floating-point trap.
#include "guest.h"

extern char divides[], waits[];
static volatile int traps;

static void trapped(int signal, siginfo_t *info, void *context) {
    struct _libc_fpstate *state = ((ucontext_t *)context)->uc_mcontext.fpregs;
    REQUIRE(signal == SIGFPE && info->si_code == FPE_FLTDIV);
    REQUIRE(SAVED(context, RIP) == (greg_t)waits && state->rip == (uintptr_t)divides);
    state->swd &= ~0x80ff;
    traps++;
}

int main(void) {
    handle(SIGFPE, trapped, 0);
    uint16_t trap_division = 0x37f & ~4;
    for (int turn = 0; turn < HOT; turn++) {
        double divisor = turn % 4000;
        __asm__ volatile("fldcw %0; fld1; fld1; fxch\n"
                         "divides: fdivl %1\n"
                         "waits: fxch; fcompp; fninit" ::"m"(trap_division), "m"(divisor));
    }
    SAY("%d traps", traps);

    // Some processors forget the pointer when the thread is preempted.
    int remembered = 0;
    for (int turn = 0; turn < HOT; turn++) {
        uint32_t environment[7];
        uintptr_t last;
        __asm__ volatile("fld1; fchs; 1: fstp %%st; fnclex; fnstenv %0; lea 1b(%%rip), %1" : "=m"(environment), "=r"(last));
        remembered += environment[3] == (uint32_t)last;
    }
    REQUIRE(remembered > HOT / 2);
}
