// Both halves of a product arrive when neither their registers nor the address's are the host's own.
#include "guest.h"

__thread unsigned long factor = 0xfedcba9876543211;

unsigned long low_and_high(unsigned long);
__asm__(".text\n"
        "low_and_high: mov %rdi, %rdx; mulx %fs:factor@tpoff, %r10, %r9\n"
        "lea (%r10,%r10,2), %rax; xor %r9, %rax; ret\n");

int main(void) {
    if (!__builtin_cpu_supports("bmi2")) return 0;
    unsigned long (*volatile call)(unsigned long) = low_and_high, sum = 0;
    for (unsigned long turn = 1; turn < HOT; turn++) sum += call(turn);
    SAY("%lx", sum);
}
