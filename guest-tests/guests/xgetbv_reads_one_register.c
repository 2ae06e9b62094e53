// `xgetbv` looks only at ECX, leaves the flags alone, and faults for a register that is not there.
#include "guest.h"

static void skip(int signal, siginfo_t *info, void *context) {
    SAY("trap %lld with RAX %lld and RDX %lld", SAVED(context, TRAPNO), SAVED(context, RAX), SAVED(context, RDX));
    SAVED(context, RIP) += 3;
}

int main(void) {
    handle(SIGSEGV, skip, 0);
    for (long turn = 1; turn <= HOT; turn++) {
        long index = turn << 32 | (turn < HOT ? 0 : 2), low = -1, high = -1;
        char carry;
        __asm__ volatile("stc; xgetbv" : "+a"(low), "+d"(high), "=@ccc"(carry) : "c"(index));
        REQUIRE(carry && (turn == HOT || ((low & 3) == 3 && (low | high) >> 32 == 0)));
    }
}
