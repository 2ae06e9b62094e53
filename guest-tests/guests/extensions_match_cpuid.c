// Every extension that CPUID claims runs. With an argument: no other does, and the claimed ones are listed.
#include "guest.h"
#include <cpuid.h>

static sigjmp_buf escape;
static int is_strict;
static _Alignas(64) char scratch[1024];

static void refused(int signal, siginfo_t *info, void *context) { siglongjmp(escape, 1); }

enum { EAX, EBX, ECX, EDX, SUBLEAF_1 = 0x100 };

static void check(const char *name, unsigned leaf, int reg, int bit, int ran) {
    unsigned answer[4] = {0};
    __get_cpuid_count(leaf & ~SUBLEAF_1, !!(leaf & SUBLEAF_1), &answer[EAX], &answer[EBX], &answer[ECX], &answer[EDX]);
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
    CHECK("vpclmulqdq", 7, ECX, 10, "vpclmulqdq $0, %%ymm0, %%ymm0, %%ymm0");
    CHECK("avxvnni", 7 | SUBLEAF_1, EAX, 4, "%{vex%} vpdpbusd %%xmm0, %%xmm0, %%xmm0");
    CHECK("sse4a", 0x80000001, ECX, 6, "extrq $1, $2, %%xmm0");
    CHECK("xsavec", 0xd | SUBLEAF_1, EAX, 1, "mov $3, %%eax; xor %%edx, %%edx; xsavec %0");
    CHECK("clflushopt", 7, EBX, 23, "clflushopt %0");
    CHECK("clwb", 7, EBX, 24, "clwb %0");
    CHECK("clzero", 0x80000008, EBX, 0, "lea %0, %%rax; clzero");
    CHECK("avx512f", 7, EBX, 16, "vpaddd %%zmm0, %%zmm0, %%zmm0");
    CHECK("avx512cd", 7, EBX, 28, "vplzcntd %%zmm0, %%zmm0");
    CHECK("avx512bw", 7, EBX, 30, "vpaddb %%zmm0, %%zmm0, %%zmm0");
    CHECK("avx512dq", 7, EBX, 17, "vpmullq %%zmm0, %%zmm0, %%zmm0");
    CHECK("avx512vl", 7, EBX, 31, "vprold $1, %%xmm0, %%xmm0");
    CHECK("avx512ifma", 7, EBX, 21, "vpmadd52luq %%zmm0, %%zmm0, %%zmm0");
    CHECK("avx512vbmi", 7, ECX, 1, "vpermb %%zmm0, %%zmm0, %%zmm0");
    CHECK("avx512vbmi2", 7, ECX, 6, "vpshldd $1, %%zmm0, %%zmm0, %%zmm0");
    CHECK("avx512vnni", 7, ECX, 11, "vpdpbusd %%zmm0, %%zmm0, %%zmm0");
    CHECK("avx512bitalg", 7, ECX, 12, "vpopcntb %%zmm0, %%zmm0");
    CHECK("avx512vpopcntdq", 7, ECX, 14, "vpopcntd %%zmm0, %%zmm0");
    CHECK("avx512bf16", 7 | SUBLEAF_1, EAX, 5, "vcvtneps2bf16 %%zmm0, %%ymm0");
    CHECK("avx512vp2intersect", 7, EDX, 8, "vp2intersectd %%zmm0, %%zmm0, %%k2");

    // The vDSO is made for the host, and must work whatever the guest's CPU is.
    struct timespec now;
    unsigned processor, leading, trailing = 99;
    REQUIRE(clock_gettime(CLOCK_MONOTONIC, &now) == 0 && getcpu(&processor, NULL) == 0);
    __asm__("endbr64; lzcnt %2, %0; tzcnt %3, %1" : "=&r"(leading), "+&r"(trailing) : "r"(2), "r"(0));
    if (is_strict) SAY("lzcnt(2)=%u tzcnt(0)=%u", leading, trailing);
}
