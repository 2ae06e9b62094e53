// Registers are exact at a fault among pushes and pops, in a loop that is busy with R9 to R11, and after a system call.
#include "guest.h"

// Pushes and pops on `stack` for `turns` turns, and on `last` for the final one.
void churn(char *stack, long turns, char *last);
__asm__(".text\n"
        "churn: mov %rsp, %r8; xor %r9d, %r9d; mov $1, %r10d; mov $2, %r11d\n"
        "1: cmp $1, %rsi; mov %rdi, %rsp; cmove %rdx, %rsp\n"
        "   add %r10, %r9; xor %r9, %r11; lea 3(%r11,%r9), %r10; rol $5, %r11\n"
        "   push %r9; push %r10; push %r11; pop %r9; pop %r11; pop %r10\n"
        "   dec %rsi; jnz 1b; mov %r8, %rsp; ret\n");

// RCX and R11 after `getppid`, with the given flags.
struct clobbered { long rcx, r11; } after_syscall(long flags);
__asm__(".text\n"
        "after_syscall: push %rdi; popfq; mov $110, %eax; syscall\n"
        "1: cld; lea 1b(%rip), %rax; sub %rcx, %rax; mov %r11, %rdx; ret\n");

static char *edge;

static void inspect(int signal, siginfo_t *info, void *context) {
    SAY("RSP %lld from the edge", SAVED(context, RSP) - (greg_t)edge);
    SAY("%llx %llx %llx %llx", SAVED(context, R9), SAVED(context, R10), SAVED(context, R11), SAVED(context, RSI));
    REQUIRE(mprotect(edge - PAGE, PAGE, READ_WRITE) == 0);
}

int main(void) {
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = pages(16, READ_WRITE), .ss_size = 16 * PAGE}, NULL) == 0);
    handle(SIGSEGV, inspect, SA_ONSTACK);
    edge = (char *)pages(2, READ_WRITE) + PAGE;
    for (int room = 0; room < 24; room += 8) {
        REQUIRE(mprotect(edge - PAGE, PAGE, PROT_NONE) == 0);
        churn(edge + PAGE, HOT, edge + room);
    }
    for (long turn = 0; turn < HOT; turn++) {
        long flags = turn * 37 & 0xcd5;
        struct clobbered seen = after_syscall(flags);
        REQUIRE(seen.rcx == 0 && seen.r11 == (flags | 0x202));
    }
}
