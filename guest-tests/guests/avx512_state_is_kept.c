// Given an argument, checks that AVX-512's registers survive signals, system calls and faults, that handlers and xsavec see
// them, and that a mask keeps an access off a bad page. It prints the same on any CPU of x86-64-v4.
#include <cpuid.h>
#include <immintrin.h>

#include "guest.h"

#define WIDE __attribute__((noinline, target("avx512f,avx512bw,avx512vl,avx512dq,xsavec")))

enum { MASKS = 5, UPPER_HALVES = 6, HIGH_VECTORS = 7 };

typedef struct {
    _Alignas(64) uint8_t vectors[32][64];
    uint64_t masks[8];
} Registers;

static Registers given, found;
static volatile int ticks, changes_frame;

#define FOR_VECTORS(line) ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31\n" line "\n.endr\n"
#define FOR_MASKS(line) ".irp n,0,1,2,3,4,5,6,7\n" line "\n.endr\n"
// Loads `given`, runs the text, and stores `found`.
#define BETWEEN(text, ...) \
    __asm__ volatile(FOR_VECTORS("vmovdqa64 given+64*\\n(%%rip), %%zmm\\n") FOR_MASKS("kmovq given+2048+8*\\n(%%rip), %%k\\n") \
                     text "\n" \
                     FOR_VECTORS("vmovdqa64 %%zmm\\n, found+64*\\n(%%rip)") FOR_MASKS("kmovq %%k\\n, found+2048+8*\\n(%%rip)") \
                     :: __VA_ARGS__ : "rax", "rcx", "rdx", "r11", "memory")

static int is_kept(void) { return !memcmp(&given, &found, sizeof given); }

static unsigned offset_of(int component) {
    unsigned bytes, offset, other;
    __cpuid_count(0xd, component, bytes, offset, other, other);
    return offset;
}

WIDE static void on_signal(int signal, siginfo_t *info, void *context) {
    uint8_t *image = (uint8_t *)((ucontext_t *)context)->uc_mcontext.fpregs;
    uint64_t mask;
    __asm__ volatile("kmovq %%k3, %0; kxnorq %%k3, %%k3, %%k3; vpternlogd $255, %%zmm20, %%zmm20, %%zmm20; vzeroall" : "=r"(mask));
    REQUIRE(mask == 0);
    if (changes_frame) {
        REQUIRE(!memcmp(image + offset_of(MASKS), given.masks, sizeof given.masks));
        REQUIRE(!memcmp(image + offset_of(UPPER_HALVES) + 32 * 5, given.vectors[5] + 32, 32));
        REQUIRE(!memcmp(image + offset_of(HIGH_VECTORS), given.vectors[16], 16 * 64));
        image[offset_of(HIGH_VECTORS) + 64 + 63] = ++given.vectors[17][63];
        image[offset_of(MASKS) + 8 * 2] = ++*(uint8_t *)&given.masks[2];
    }
    if (signal == SIGSEGV) REQUIRE(mprotect((void *)((uintptr_t)info->si_addr & -PAGE), PAGE, READ_WRITE) == 0);
    ticks++;
}

WIDE static void across_signals(void) {
    handle(SIGALRM, on_signal, SA_RESTART);
    REQUIRE(setitimer(ITIMER_REAL, &(struct itimerval){{0, 700}, {0, 700}}, NULL) == 0);
    // One loop has AVX-512 that changes nothing, and the other only SSE.
    BETWEEN("1: vprord $32, %%zmm19, %%zmm19; vpminub %%zmm3, %%zmm3, %%zmm3%{%%k2%}; cmpl $40, %0; jb 1b", "m"(ticks));
    REQUIRE(is_kept());
    BETWEEN("1: pshufd $0xe4, %%xmm4, %%xmm4; cmpl $80, %0; jb 1b", "m"(ticks));
    REQUIRE(setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL) == 0);
    SAY("timers %d", is_kept());

    handle(SIGUSR1, on_signal, 0);
    changes_frame = 1;
    BETWEEN("mov %0, %%eax; syscall", "i"(SYS_kill), "D"(getpid()), "S"(SIGUSR1));
    changes_frame = 0;
    SAY("frames %d", is_kept());
}

WIDE static void across_calls(void) {
    static _Alignas(64) uint8_t area[4096];
    for (int turn = 0; turn < 3000; turn++) {
        BETWEEN("mov %0, %%eax; syscall", "i"(SYS_close), "D"(-1));
        REQUIRE(is_kept());
        BETWEEN("mov $0xe6, %%eax; xor %%edx, %%edx; xsavec %0; vzeroall; kxorq %%k1, %%k1, %%k1; vpxord %%zmm31, %%zmm31, %%zmm31;"
                "xrstor %0", "m"(area));
        REQUIRE(is_kept());
    }
    // The image has no gaps.
    SAY("xsavec %lx %d", *(uint64_t *)(area + 520), !memcmp(area + 576 + 256, given.masks, sizeof given.masks));
}

WIDE static void at_the_end_of_a_page(void) {
    uint8_t *edge = (uint8_t *)pages(2, READ_WRITE) + PAGE;
    uint64_t sum = 0;
    REQUIRE(mprotect(edge, PAGE, PROT_NONE) == 0);
    for (int turn = 0; turn < 3000; turn++) {
        int length = turn % 64;
        __mmask64 within = (1ull << length) - 1;
        __m512i bytes = _mm512_maskz_loadu_epi8(within, edge - length);
        _mm512_mask_storeu_epi8(edge - length, within, _mm512_add_epi8(bytes, _mm512_set1_epi8(turn)));
        sum = sum * 31 + edge[-1 - turn % 61];
    }
    SAY("masks %lx", sum);

    // A scatter that faults goes on with the lanes that remain.
    handle(SIGSEGV, on_signal, 0);
    ticks = 0;
    __m512i indices = _mm512_setr_epi32(-8, -7, -6, -5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5, 6, 7);
    _mm512_i32scatter_epi32(edge, indices, indices, 4);
    REQUIRE(mprotect(edge, PAGE, PROT_NONE) == 0);
    __m512i gathered = _mm512_i32gather_epi32(indices, edge, 4);
    __asm__ volatile("" : "+v"(gathered) :: "memory");
    SAY("indices %x after %d faults", _mm512_cmpeq_epi32_mask(gathered, indices), ticks);
}

int main(int count, char **arguments) {
    if (count < 2) return 0;
    for (size_t at = 0; at < sizeof given; at++) ((uint8_t *)&given)[at] = at * 37 % 251 + 1;
    __asm__("" :: "r"(&given), "r"(&found) : "memory");
    across_signals();
    across_calls();
    at_the_end_of_a_page();
}
