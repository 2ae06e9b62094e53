// Every extension that CPUID claims runs. With an argument: no other does, and the claimed ones are listed.
#include "guest.h"
#include <cpuid.h>

static sigjmp_buf escape;
static int is_strict;
static _Alignas(16) char scratch[16];

static void refused(int signal, siginfo_t *info, void *context) { siglongjmp(escape, 1); }

enum { EAX, EBX, ECX, EDX };

static void check(const char *name, unsigned leaf, int reg, int bit, int ran) {
    unsigned answer[4] = {0};
    __get_cpuid_count(leaf, 0, &answer[EAX], &answer[EBX], &answer[ECX], &answer[EDX]);
    int claimed = answer[reg] >> bit & 1;
    if (claimed ? !ran : ran && is_strict) SAY("%s: claimed %d, ran %d", name, claimed, ran), _exit(1);
    if (claimed && is_strict) dprintf(1, "%s ", name);
}

#define CHECK(name, leaf, reg, bit, instruction)                                                             \
    do {                                                                                                     \
        volatile int ran = 0;                                                                                \
        if (!sigsetjmp(escape, 1)) {                                                                         \
            __asm__ volatile(instruction : "+m"(scratch)::"rax", "rcx", "rdx", "xmm0");                      \
            ran = 1;                                                                                         \
        }                                                                                                    \
        check(name, leaf, reg, bit, ran);                                                                    \
    } while (0)

int main(int count, char **arguments) {
    is_strict = count > 1;
    handle(SIGILL, refused, 0);
    CHECK("sse3", 1, ECX, 0, "fld1; fisttps %0");
    CHECK("ssse3", 1, ECX, 9, "pabsb %%xmm0, %%xmm0");
    CHECK("sse4.1", 1, ECX, 19, "ptest %%xmm0, %%xmm0");
    CHECK("sse4.2", 1, ECX, 20, "crc32b %%al, %%eax");
    CHECK("popcnt", 1, ECX, 23, "popcnt %%eax, %%eax");
    CHECK("cx16", 1, ECX, 13, "cmpxchg16b %0");
    CHECK("lahf", 0x80000001, ECX, 0, "lahf");
    CHECK("aes", 1, ECX, 25, "aesenc %%xmm0, %%xmm0");
    CHECK("pclmul", 1, ECX, 1, "pclmulqdq $0, %%xmm0, %%xmm0");
    CHECK("xsave", 1, ECX, 27, "xor %%ecx, %%ecx; xgetbv");
    CHECK("avx", 1, ECX, 28, "vzeroupper");
    CHECK("avx2", 7, EBX, 5, "vpbroadcastb %%xmm0, %%xmm0");
    CHECK("fma", 1, ECX, 12, "vfmadd132ps %%xmm0, %%xmm0, %%xmm0");
    CHECK("f16c", 1, ECX, 29, "vcvtph2ps %%xmm0, %%xmm0");
    CHECK("bmi1", 7, EBX, 3, "blsi %%eax, %%eax");
    CHECK("bmi2", 7, EBX, 8, "rorx $1, %%eax, %%eax");
    CHECK("movbe", 1, ECX, 22, "movbe %0, %%eax");
    CHECK("rdtscp", 0x80000001, EDX, 27, "rdtscp");
    CHECK("rdpid", 7, ECX, 22, "rdpid %%rax");
    CHECK("adx", 7, EBX, 19, "adcx %%eax, %%eax");
    CHECK("sha", 7, EBX, 29, "sha1msg1 %%xmm0, %%xmm0");
    CHECK("rdrand", 1, ECX, 30, "rdrand %%eax");
    CHECK("rdseed", 7, EBX, 18, "rdseed %%eax");
    CHECK("gfni", 7, ECX, 8, "gf2p8mulb %%xmm0, %%xmm0");
    CHECK("vaes", 7, ECX, 9, "vaesenc %%ymm0, %%ymm0, %%ymm0");

    // The vDSO is made for the host, and must work whatever the guest's CPU is.
    struct timespec now;
    unsigned processor, leading, trailing = 99;
    REQUIRE(clock_gettime(CLOCK_MONOTONIC, &now) == 0 && getcpu(&processor, NULL) == 0);
    __asm__("endbr64; lzcnt %2, %0; tzcnt %3, %1" : "=&r"(leading), "+&r"(trailing) : "r"(2), "r"(0));
    if (is_strict) SAY("lzcnt(2)=%u tzcnt(0)=%u", leading, trailing);
}
