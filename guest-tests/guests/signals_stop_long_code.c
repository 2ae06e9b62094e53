// A signal finds the registers exact in long code that touches no memory, while another thread runs the same code.
#include "guest.h"

enum { SIGNALS = 100 };

// Each line has seven bytes and moves 1 from R12 to R13, so their sum is 0 between lines and -1 within one.
long wander(long turns);
extern char lines[], lines_end[];
__asm__(".text\n"
        "wander: push %r12; push %r13; xor %r12d, %r12d; xor %r13d, %r13d\n"
        "lines: .rept 200; dec %r12; lea 1(%r13), %r13; .endr\n"
        "lines_end: test $1, %dil; jz 1f; call 2f\n"
        "1: dec %rdi; jnz lines; mov %r13, %rax; pop %r13; pop %r12\n"
        "2: ret\n");

static volatile int ticks;

static void inspect(int signal, siginfo_t *info, void *context) {
    char *at = (char *)SAVED(context, RIP);
    if (at >= lines && at < lines_end) REQUIRE(SAVED(context, R12) + SAVED(context, R13) == ((at - lines) % 7 ? -1 : 0));
    ticks++;
}

static void *accompany(void *unused) {
    while (ticks < SIGNALS) REQUIRE(wander(100) == 20000);
    return NULL;
}

int main(void) {
    REQUIRE(wander(HOT / 4) == 50 * HOT);
    handle(SIGALRM, inspect, 0);
    change_mask(SIG_BLOCK, SIGALRM);
    pthread_t other = spawn(accompany, NULL);
    change_mask(SIG_UNBLOCK, SIGALRM);
    while (ticks < SIGNALS) {
        int seen = ticks;
        alarm_in(300);
        while (ticks == seen) REQUIRE(wander(100) == 20000);
    }
    join(other);
}
