// clflushopt and clwb fault as loads do, and clzero clears exactly one line. With an argument, lists those that ran.
#include "guest.h"
#include <cpuid.h>

static sigjmp_buf escape;
static char *fault_address;

static void faulted(int signal, siginfo_t *info, void *context) { fault_address = info->si_addr, siglongjmp(escape, 1); }

// The page at which the instruction faults on `pointer`, or null.
#define FAULT(instruction, pointer)                                                  \
    ({                                                                               \
        fault_address = NULL;                                                        \
        if (!sigsetjmp(escape, 1)) __asm__ volatile(instruction ::"a"(pointer) : "memory"); \
        (char *)((uintptr_t)fault_address & -PAGE);                                  \
    })

int main(int count, char **arguments) {
    char *writable = pages(1, READ_WRITE), *readable = pages(1, PROT_READ), *absent = pages(1, PROT_NONE);
    unsigned unused, structured = 0, amd = 0;
    __get_cpuid_count(7, 0, &unused, &structured, &unused, &unused);
    __get_cpuid(0x80000008, &unused, &amd, &unused, &unused);
    handle(SIGSEGV, faulted, 0);
    if (structured & bit_CLFLUSHOPT) {
        REQUIRE(!FAULT("clflushopt (%0)", readable + PAGE - 1) && FAULT("clflushopt (%0)", absent + 9) == absent);
        if (count > 1) SAY("clflushopt");
    }
    if (structured & bit_CLWB) {
        REQUIRE(!FAULT("clwb (%0)", readable + PAGE - 1) && FAULT("clwb (%0)", absent + 9) == absent);
        if (count > 1) SAY("clwb");
    }
    if (amd & bit_CLZERO) {
        for (int turn = 0; turn < HOT; turn++) {
            memset(writable, 1, 192);
            __asm__ volatile("clzero; mfence" ::"a"(writable + 64 + turn % 64) : "memory");
            for (int at = 0; at < 192; at += 7) REQUIRE(writable[at] == (at / 64 != 1));
        }
        REQUIRE(FAULT("clzero", readable + 70) == readable);
        if (count > 1) SAY("clzero");
    }
}
