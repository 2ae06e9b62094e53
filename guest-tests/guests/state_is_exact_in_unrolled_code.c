// Registers are exact at a fault, and at the end, of long straight code that passes every one through every role.
#include "guest.h"

// Stirs fifteen registers for `turns` turns, reading through `source` as it goes, and leaves their sum in RAX.
long stir(const char *source, long turns);
__asm__(".macro mix a, b, c\n"
        "   add \\b, \\a; rol $7, \\a; push \\a; xor \\c, \\a; mov 8(%rsp), \\c; mov offset(\\c), \\c; lea 1(\\a,\\c), \\c\n"
        "   sub (%rsp), \\c; lea 8(%rsp), %rsp; .set offset, offset + 128\n"
        ".endm\n"
        ".text\n"
        "stir: .irp r, rbx, rbp, r12, r13, r14, r15, rsi, rdi; push %\\r; .endr\n"
        "   .irp r, ax, bx, cx, dx, si, di, bp, 8, 9, 10, 11, 12, 13, 14, 15; mov $3, %r\\r; .endr\n"
        "1: .set offset, 0\n"
        "   .rept 2\n"
        "   mix %r9, %r10, %r11; mix %rbx, %r9, %rcx; mix %r12, %r11, %r13; mix %r10, %rsi, %rdi\n"
        "   mix %r14, %r15, %r8; mix %rbp, %rax, %rdx; mix %r11, %r8, %r15; mix %rsi, %r13, %r9\n"
        "   .endr\n"
        "   decq 8(%rsp); jnz 1b\n"
        "   .irp r, bx, cx, dx, si, di, bp, 8, 9, 10, 11, 12, 13, 14, 15; imul $3, %rax; add %r\\r, %rax; .endr\n"
        "   .irp r, rdi, rsi, r15, r14, r13, r12, rbp, rbx; pop %\\r; .endr\n"
        "   ret\n");

static char *edge;

static void inspect(int signal, siginfo_t *info, void *context) {
    greg_t *saved = ((ucontext_t *)context)->uc_mcontext.gregs;
    for (int reg = REG_R8; reg < REG_RSP; reg++) {
        int is_the_source = saved[reg] > (greg_t)edge - PAGE && saved[reg] <= (greg_t)edge;
        SAY("%d: %llx", reg, is_the_source ? (greg_t)edge - saved[reg] : saved[reg]);
    }
    REQUIRE(mprotect(edge, PAGE, PROT_READ) == 0);
}

int main(void) {
    handle(SIGSEGV, inspect, 0);
    edge = (char *)pages(2, READ_WRITE) + PAGE;
    SAY("%lx", stir(edge - PAGE, HOT));
    for (int room = 0; room < 16 * 128; room += 128) {
        REQUIRE(mprotect(edge, PAGE, PROT_NONE) == 0);
        SAY("%lx", stir(edge - room, 3));
    }
}
