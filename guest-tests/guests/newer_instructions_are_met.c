// Meets instructions of x86-64-v2 in the way that its argument names. With none, probes for them by catching SIGILL.
// flags: -g
#include "guest.h"

enum { TURNS = 5000 };
static sigjmp_buf escape;

static void refused(int signal, siginfo_t *info, void *context) { siglongjmp(escape, 1); }

__attribute__((noinline)) static void *count_bits(void *unused) {
    for (int turn = 0; turn < TURNS; turn++) __asm__ volatile("popcnt %%rbx, %%rax" ::: "rax", "cc");
    return NULL;
}

int main(int count, char **arguments) {
    const char *way = count > 1 ? arguments[1] : "probe";
#define WHEN(name) if (!strcmp(way, name))
    WHEN("probe") {
        handle(SIGILL, refused, 0);
        if (!sigsetjmp(escape, 1)) count_bits(NULL);
    }
    WHEN("directly") count_bits(NULL);
    WHEN("blocked") handle(SIGILL, refused, 0), change_mask(SIG_BLOCK, SIGILL), count_bits(NULL);
    WHEN("threads") {
        pthread_t first = spawn(count_bits, NULL), second = spawn(count_bits, NULL);
        join(first), join(second);
    }
    // Six times in all. The first execve fails.
    WHEN("everywhere") {
        count_bits(NULL);
        reap(fork() ?: (count_bits(NULL), _exit(0), 0));
        execl("/", "/", NULL);
        reap(vfork() ?: (count_bits(NULL), execl(arguments[0], arguments[0], "directly", NULL), _exit(1), 0));
        execl(arguments[0], arguments[0], "threads", NULL);
    }
    WHEN("generated") call(memcpy(pages(1, ANYTHING), "\xf3\x0f\xb8\xc3\xc3", 5));
    WHEN("ud2") __builtin_trap();
    WHEN("sent") raise(SIGILL);
    WHEN("transaction") __asm__ volatile("xtest");
    WHEN("hints") __asm__ volatile("endbr64; prefetchw (%%rsp); tzcnt %%rsp, %%rax" ::: "rax", "cc");
    WHEN("lzcnt") __asm__ volatile("lzcnt %%rsp, %%rax" ::: "rax", "cc");
    WHEN("aes") __asm__ volatile("aesenc %%xmm0, %%xmm0" ::: "xmm0");
}
