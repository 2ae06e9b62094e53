// A return goes where the guest's stack says, whatever calls came before it, and flags pass through it.
#include "guest.h"

long redirected(long), never_returns(long), carry_after_return(long);
__asm__(".text\n"
        // A callee small enough to inline, which now and then changes its return address.
        "redirected: call 2f; lea 1(%rdi), %rax; ret\n"
        "1: lea (%rdi,%rdi), %rax; ret\n"
        "2: cmp $250, %dil; jb 3f; lea 1b(%rip), %rax; mov %rax, (%rsp)\n"
        "3: ret\n"
        "never_returns: call 1f; ud2\n"
        "1: pop %rax; mov %rdi, %rax; ret\n"
        "carry_after_return: lea 1f(%rip), %rax; call *%rax; mov $0, %eax; adc $0, %eax; ret\n"
        "1: bt $3, %edi; ret\n");

__attribute__((noipa)) static long deep(long depth) { return depth ? deep(depth - 1) * 3 % 1009 + 1 : 0; }

static long sum_of(long (*function)(long), long turns) {
    long sum = 0;
    while (turns--) sum += function(turns);
    return sum;
}

int main(void) {
    SHOW(sum_of(redirected, HOT));
    // Each of these is more than any private stack of return addresses holds.
    SHOW(sum_of(never_returns, 5 * HOT));
    SHOW(deep(5 * HOT));
    SHOW(sum_of(carry_after_return, HOT));
}
