// Indirect calls and jumps that have long had one target get others, and fault on the way to them.
#include "guest.h"

typedef long (*function)(long);

static long twice(long value) { return 2 * value; }
static long negated(long value) { return -value; }
// It calls, and so is not inlined.
static long digits(long value) { return value < 100 ? snprintf(NULL, 0, "%ld", value) : 3; }

__attribute__((aligned(PAGE))) struct { function volatile slot; char rest[PAGE - sizeof(function)]; } fixed = {twice};
static long faults;

long stub(long), tail_call(long, function volatile *), carry_into(long, function), reads_carry(long);
__asm__(".text\n"
        "stub: jmp *fixed(%rip)\n"
        "tail_call: inc %rdi; jmp *(%rsi)\n"
        "carry_into: bt $0, %edi; call *%rsi; ret\n"
        "reads_carry: mov %rdi, %rax; adc $0, %rax; ret\n");

__attribute__((noipa)) static long in_every_way(function in_register, function volatile *in_memory) {
    long sum = 0;
    for (long turn = 0; turn < HOT; turn++) {
        sum += fixed.slot(turn) + stub(turn) + in_register(turn) + (*in_memory)(turn) + tail_call(turn, in_memory);
        sum += carry_into(turn, in_register);
    }
    return sum;
}

// The fault comes before a call has pushed anything, so going on from it leaves the stack as it should be.
static void mend(int signal, siginfo_t *info, void *context) {
    REQUIRE(info->si_addr == &fixed && mprotect(&fixed, PAGE, READ_WRITE) == 0);
    SAY("fault %ld, with the stack at %lld", ++faults, SAVED(context, RSP) % 16);
}

int main(void) {
    static function volatile variable;
    handle(SIGSEGV, mend, 0);
    const function targets[] = {twice, negated, digits, twice};
    for (int round = 0; round < 4; round++) {
        fixed.slot = variable = targets[round];
        SHOW(in_every_way(round % 2 ? targets[round] : reads_carry, &variable));
        REQUIRE(mprotect(&fixed, PAGE, PROT_NONE) == 0);
        SHOW(in_every_way(reads_carry, &fixed.slot));
    }
}
