// A thread that waits in a system call keeps all of its state, whatever becomes of its code meanwhile.
#include "guest.h"
#include <sys/resource.h>

enum { FUNCTIONS = 30000, ROUND_UP = 0x5f80, FLAGS = 0x8d5 | 0x202 };

struct state { long result, rcx, r11, flags, r9, vector, x87, mxcsr; };

// Reads a byte into `byte`, with `mark` in R9, XMM7 and the x87, and says what is there afterwards.
void read_marked(int file, char *byte, struct state *after, long mark);
extern char after_read[];
__asm__(".text\n"
        "read_marked: mov %rdx, %r8; mov %rcx, %r9; movq %rcx, %xmm7; push %rcx; fildq (%rsp)\n"
        "   movl $0x5f80, (%rsp); ldmxcsr (%rsp); mov $1, %edx; xor %eax, %eax; push $0x8d5; popfq; syscall\n"
        "after_read: pushfq; pop 24(%r8); mov %rax, (%r8); mov %rcx, 8(%r8); mov %r11, 16(%r8); mov %r9, 32(%r8)\n"
        "   movq %xmm7, 40(%r8); fistpq 48(%r8); stmxcsr 56(%r8); movl $0x1f80, (%rsp); ldmxcsr (%rsp); pop %rcx; ret\n");

static int ends[2];
static volatile pid_t reader;
static volatile long received;

static void *read_to_end(void *unused) {
    reader = gettid();
    for (char byte;; received++) {
        struct state after = {0};
        read_marked(ends[0], &byte, &after, received);
        REQUIRE(after.rcx == (long)after_read && after.r11 == FLAGS && after.flags == FLAGS && after.mxcsr == ROUND_UP);
        REQUIRE(after.r9 == received && after.vector == received && after.x87 == received);
        if (after.result != 1) return (void *)after.result;
    }
}

static void send_and_await(long count) {
    long total = received + count;
    while (count--) REQUIRE(write(ends[1], "", 1) == 1);
    while (received < total) sched_yield();
    await_call(reader, SYS_read);
}

static void ignore(int signal, siginfo_t *info, void *context) {}

int main(void) {
    REQUIRE(pipe(ends) == 0);
    pthread_t thread = spawn(read_to_end, NULL);
    send_and_await(HOT / 4);

    struct constant *code = pages(FUNCTIONS * sizeof *code / PAGE + 1, ANYTHING);
    for (int i = 0; i < FUNCTIONS; i++) code[i] = CONSTANT(i);
    for (int i = 0; i < FUNCTIONS; i++) REQUIRE(call(&code[i]) == i);
    send_and_await(HOT / 4);

    handle(SIGUSR1, ignore, SA_RESTART);
    pthread_kill(thread, SIGUSR1);
    send_and_await(10);

    // The code cache gives way to a smaller one.
    REQUIRE(setrlimit(RLIMIT_DATA, &(struct rlimit){1 << 30, 1 << 30}) == 0);
    send_and_await(10);

    handle(SIGUSR2, ignore, 0);
    pthread_kill(thread, SIGUSR2);
    SHOW(join(thread));
    SHOW(received);
}
