// A guest that limits its memory can use most of it, while another thread runs on, and so can the program it executes.
#include "guest.h"
#include <sys/resource.h>

enum { LIMIT = 200 << 20 };
static volatile long turns, is_done;

static void *spin(void *unused) {
    while (!is_done) turns++;
    return NULL;
}

static void use_half(void) { SHOW(munmap(pages(LIMIT / 2 / PAGE, READ_WRITE), LIMIT / 2)); }

int main(int count, char **args) {
    if (count > 1) return use_half(), 0;
    pthread_t thread = spawn(spin, NULL);
    while (turns < HOT) sched_yield();
    SHOW(setrlimit(RLIMIT_DATA, &(struct rlimit){LIMIT, LIMIT}));
    use_half();
    SHOW(syscall(SYS_setrlimit, RLIMIT_AS, &(struct rlimit){LIMIT - PAGE, LIMIT}));
    is_done = 1;
    join(thread);
    use_half();
    execl(args[0], args[0], "again", NULL);
    return 1;
}
