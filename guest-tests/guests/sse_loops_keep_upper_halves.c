// A hot SSE loop leaves the upper halves of the YMM registers alone, at a fault in it and at its end.
#include "guest.h"

// Loads all sixteen registers from `state`, works through `turns` vectors at `data`, and stores them again.
void accumulate(unsigned state[16][8], const unsigned *data, long turns);
__asm__(".text\n"
        "accumulate: .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; vmovups 32 * \\n(%rdi), %ymm\\n; .endr\n"
        "   lea 1f(%rip), %rax; jmp *%rax\n"
        "1: movdqa %xmm1, %xmm15; movdqu (%rsi), %xmm1; pmuludq %xmm1, %xmm15; paddd %xmm15, %xmm14\n"
        "   movdqu 16(%rsi), %xmm15; pxor %xmm14, %xmm15; pshufd $27, %xmm15, %xmm2; paddd %xmm2, %xmm1\n"
        "   add $32, %rsi; dec %rdx; jnz 1b\n"
        "   .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; vmovups %ymm\\n, 32 * \\n(%rdi); .endr\n"
        "   vzeroupper; ret\n");

static void allow(int signal, siginfo_t *info, void *context) {
    REQUIRE(mprotect((void *)((uintptr_t)info->si_addr & -PAGE), PAGE, PROT_READ) == 0);
}

int main(void) {
    enum { DATA_PAGES = HOT * 32 / PAGE + 1 };
    if (!__builtin_cpu_supports("avx")) return 0;
    unsigned state[16][8], *data = pages(DATA_PAGES, READ_WRITE);
    for (int i = 0; i < 8 * HOT; i++) data[i] = i * 2654435761u;
    for (int i = 0; i < 16 * 8; i++) state[i / 8][i % 8] = i + 1;
    handle(SIGSEGV, allow, 0);
    for (int offset = 0; offset <= 4; offset += 4) {
        REQUIRE(mprotect((char *)data + DATA_PAGES / 2 * PAGE, 8 * PAGE, PROT_NONE) == 0);
        accumulate(state, data + offset, HOT - 1);
    }
    for (int i = 0; i < 16; i++) {
        SAY("%x %x %x %x", state[i][0], state[i][1], state[i][2], state[i][3]);
        for (int lane = 4; lane < 8; lane++) REQUIRE(state[i][lane] == 8 * i + lane + 1);
    }
}
