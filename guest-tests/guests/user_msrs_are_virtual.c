// Shows what URDMSR and UWRMSR do in each form. Linux does not enable them, so natively every line is SIGILL.
#include "guest.h"
#include <cpuid.h>

static sigjmp_buf escape;

static void refused(int signal, siginfo_t *info, void *context) { siglongjmp(escape, signal); }

// The index is in R9, and the data in R10.
#define TRY(name, bytes, index, data)                                                            \
    do {                                                                                         \
        int signal = sigsetjmp(escape, 1);                                                       \
        if (signal) {                                                                            \
            SAY(name ": %s", signal == SIGILL ? "SIGILL" : "SIGSEGV");                           \
            break;                                                                               \
        }                                                                                        \
        register uint64_t r9 __asm__("r9") = index, r10 __asm__("r10") = data;                   \
        for (int turn = 0; turn < HOT; turn++) __asm__ volatile(bytes : "+r"(r10) : "r"(r9));    \
        uint64_t result = r10;                                                                   \
        SAY(name ": %lx", result);                                                               \
    } while (0)

#define READ ".byte 0xf2, 0x45, 0x0f, 0x38, 0xf8, 0xca"
#define WRITE ".byte 0xf3, 0x45, 0x0f, 0x38, 0xf8, 0xca"
#define IMMEDIATE(tail, index) ".byte 0xc4, 0xc7, " #tail ", 0xf8, 0xc2; .long " #index

int main(int count, char **arguments) {
    handle(SIGILL, refused, 0);
    handle(SIGSEGV, refused, 0);
    unsigned eax, ebx, ecx, edx = 0;
    __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx);
    if (count > 1) SAY("cpuid: %u", edx >> 15 & 1);
    TRY("read", READ, 0x10, 0);
    TRY("read immediate", IMMEDIATE(0x7b, 0x10), 0, 0);
    TRY("write", WRITE, 0x1b00, 0x123456789);
    TRY("read back", IMMEDIATE(0x7b, 0x1b00), 0, 0);
    TRY("write immediate", IMMEDIATE(0x7a, 0x1b01), 0, 1);
    TRY("read back", READ, 0x1b01, 0);
    TRY("reserved bit", WRITE, 0x1b01, 2);
    TRY("read-only", WRITE, 0x10, 0);
    TRY("absent", READ, 0x11, 0);
    TRY("high index bits", READ, 0x100000010, 0);
    TRY("VEX.L", IMMEDIATE(0x7f, 0x10), 0, 0);
    TRY("VEX.W", IMMEDIATE(0xfb, 0x10), 0, 0);
    TRY("lock", ".byte 0xf0;" READ, 0x10, 0);
}
