// A signal frame, xgetbv and the auxiliary vector all agree with CPUID, and sigreturn heeds the frame's description.
#include "guest.h"
#include <cpuid.h>
#include <sys/auxv.h>

enum { SSE = 2, AVX = 4, XSTATE_FLAG = 1, MINIMUM_STACK_KEY = 51 };
static unsigned has_xsave, has_avx, enabled, largest, upper_halves_end;
static char stack[64 << 10];
static enum { NOTHING, DROP_AVX, SPOIL_MARK } edit;

static void check_frame(int signal, siginfo_t *information, void *context) {
    ucontext_t *frame = context;
    char *image = (char *)frame->uc_mcontext.fpregs;
    struct _fpx_sw_bytes *described = (void *)(image + 464);
    REQUIRE((frame->uc_flags & XSTATE_FLAG) == has_xsave);
    unsigned long least = getauxval(MINIMUM_STACK_KEY);
    REQUIRE(least == 0 || stack + sizeof stack - (char *)frame + 8 <= least);
    frame->uc_mcontext.fpregs->_xmm[7].element[0] = 77;
    if (!has_xsave) return REQUIRE(described->magic1 != FP_XSTATE_MAGIC1 || !(described->xstate_bv & AVX));

    uint32_t *mark = (uint32_t *)(image + described->xstate_size);
    REQUIRE(described->magic1 == FP_XSTATE_MAGIC1 && *mark == FP_XSTATE_MAGIC2);
    REQUIRE(described->extended_size == described->xstate_size + sizeof *mark);
    REQUIRE((described->xstate_bv & ~(uint64_t)enabled) == 0 && !!(described->xstate_bv & AVX) == has_avx);
    REQUIRE(upper_halves_end <= described->xstate_size && described->xstate_size <= largest);
    if (edit == DROP_AVX) described->xstate_bv &= ~AVX;
    if (edit == SPOIL_MARK) *mark = 0;
}

// Fills YMM7, or XMM7, with ones, and takes a signal.
static void take_signal(void) {
    uint32_t lanes[8] = {};
    long result = SYS_kill;
    __asm__ volatile("pcmpeqd %%xmm7, %%xmm7; test %k2, %k2; jz 1f; vinsertf128 $1, %%xmm7, %%ymm7, %%ymm7\n"
                     "1: syscall; movups %%xmm7, %1; test %k2, %k2; jz 2f; vmovups %%ymm7, %1; vzeroupper; 2:"
                     : "+a"(result), "+m"(lanes)
                     : "r"(has_avx), "D"(getpid()), "S"(SIGUSR1)
                     : "rcx", "r11", "xmm7", "memory");
    REQUIRE(lanes[0] == 77 && lanes[1] == ~0u && lanes[4] == (has_avx && edit == NOTHING ? ~0u : 0));
}

int main(void) {
    unsigned a, b, c, d;
    __cpuid(1, a, b, c, d);
    has_xsave = !!(c & bit_OSXSAVE), has_avx = !!(c & bit_AVX);
    // The C library's getauxval has an AT_HWCAP of its own.
    char **entry = environ;
    while (*entry++) {}
    while ((long)*entry != AT_HWCAP) entry += 2;
    REQUIRE((unsigned long)entry[1] == d);
    if (getauxval(AT_HWCAP2) & 2) {
        REQUIRE(__get_cpuid_count(7, 0, &a, &b, &c, &d) && b & bit_FSGSBASE);
        __asm__ volatile("rdfsbase %%rax" ::: "rax");
    }
    if (has_xsave) {
        __asm__("xgetbv" : "=a"(enabled), "=d"(d) : "c"(0));
        REQUIRE(__get_cpuid_count(0xd, 0, &a, &largest, &c, &d) && (enabled & ~a) == 0 && enabled & SSE);
        __cpuid_count(0xd, 2, a, b, c, d);
        upper_halves_end = a + b;
        REQUIRE(!!(enabled & AVX) == has_avx && (a == 256) == has_avx);
    }
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL) == 0);
    handle(SIGUSR1, check_frame, SA_ONSTACK);
    for (edit = NOTHING; edit <= SPOIL_MARK; edit++) take_signal();
    SAY("consistent");
}
