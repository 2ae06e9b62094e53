// Code in pages that flip runs as it was last written, and only while it is executable.
#include "guest.h"

enum { FUNCTIONS = 50, FLIPS = 200 };

static sigjmp_buf escape;
static struct constant *code;

static void refuse(int signal, siginfo_t *info, void *context) {
    SAY("code %d at %ld, from %lld", info->si_code, (char *)info->si_addr - (char *)code, SAVED(context, RIP) - (greg_t)code);
    siglongjmp(escape, 1);
}

static void flip(void *page, int count, int protection) { REQUIRE(mprotect(page, count * PAGE, protection) == 0); }

static void attempt(void *function) {
    if (!sigsetjmp(escape, 1)) SHOW(call_often(function, HOT / 10));
}

static void *spin(void *loop) { return (void *)(long)call(loop); }

int main(void) {
    code = pages(3, READ_WRITE);
    char *second = (char *)code + PAGE;
    struct constant *straddling = (void *)(second - 2);
    for (int i = 0; i < FUNCTIONS; i++) code[i] = CONSTANT(i);
    *straddling = CONSTANT(7);
    unsigned sum = 0;
    for (int turn = 0; turn < FLIPS; turn++) {
        flip(code, 2, turn % 2 ? READ_WRITE : ANYTHING);
        code[turn % FUNCTIONS].value = turn;
        flip(code, 2, READ_RUN);
        for (int i = 0; i < FUNCTIONS; i++) sum = sum * 3 + call_often(&code[i], 50);
        sum += call(straddling);
    }
    SHOW(sum);

    handle(SIGSEGV, refuse, 0);
    int protections[] = {READ_WRITE, READ_RUN, PROT_NONE, READ_RUN, ANYTHING, READ_RUN};
    for (int turn = 0; turn < 12; turn++) {
        int protection = protections[turn % 6];
        flip(turn < 6 ? second : (char *)code, 1, protection);
        if (protection & PROT_WRITE) turn < 6 ? second[0]++ : code[1].value++;
        attempt(straddling), attempt(&code[1]);
    }

    // Bytes that change in another way, and then change back in a flip.
    int original = code[2].value, memory = open("/proc/self/mem", O_RDWR);
    REQUIRE(pwrite(memory, &CONSTANT(-5), sizeof *code, (off_t)&code[2]) == sizeof *code);
    attempt(&code[2]);
    flip(code, 1, READ_WRITE), code[2].value = original, flip(code, 1, READ_RUN);
    attempt(&code[2]);

    // Another thread is in `1: incl 4090(%rip); mov $0, %eax; test %eax, %eax; jz 1b; ret` while its page flips.
    volatile int *turns = (int *)(second + PAGE);
    flip(second, 1, ANYTHING);
    memcpy(second, "\xff\x05\xfa\x0f\0\0\xb8\0\0\0\0\x85\xc0\x74\xf1\xc3", 16);
    pthread_t thread = spawn(spin, second);
    for (int turn = 0; turn < 5; turn++) {
        flip(second, 1, READ_RUN);
        for (unsigned start = *turns; *turns - start < HOT;) sched_yield();
        flip(second, 1, ANYTHING);
    }
    *(volatile char *)(second + 7) = 11;
    flip(second, 1, READ_RUN);
    SHOW(join(thread));
}
