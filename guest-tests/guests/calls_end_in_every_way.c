// Recursion, tail calls, longjmp, handlers, threads, children and generated code, each around the same piece of work.
// flags: -g
#include "guest.h"

#define SEPARATE __attribute__((noipa))

static volatile long sink;
static jmp_buf landing;
static sigjmp_buf handler_landing;

SEPARATE void work(void) {
    for (int turn = 0; turn < 500; turn++) sink += turn & 1 ? turn : 3;
}

SEPARATE void odd(int depth);
SEPARATE void even(int depth) { depth ? odd(depth - 1) : work(), sink++; }
SEPARATE void odd(int depth) { even(depth - 1), sink++; }

SEPARATE void tail_second(void) { sink++, work(); }
SEPARATE void tail_first(void) { sink++, tail_second(); }

SEPARATE void jumper(int depth) { depth ? jumper(depth - 1) : (work(), longjmp(landing, 1)), sink++; }
SEPARATE void after_jump(void) { work(), sink++; }
SEPARATE void catcher(void) { setjmp(landing) ? after_jump() : jumper(5), sink++; }

SEPARATE void handler(int signal, siginfo_t *info, void *context) {
    work();
    if (signal == SIGUSR2) siglongjmp(handler_landing, 1);
}
SEPARATE void interrupted(int signal) { raise(signal), sink++; }
SEPARATE void after_signals(void) { work(), sink++; }

SEPARATE int compare(const void *a, const void *b) { return *(const char *)a - *(const char *)b; }
SEPARATE void *in_thread(void *unused) { return work(), unused; }
SEPARATE void in_child(void) { work(), _exit(0); }

SEPARATE void beyond_one_thread(void) {
    join(spawn(in_thread, NULL));
    pid_t child = fork();
    if (child == 0) in_child();
    REQUIRE(reap(child) == 0);
    struct constant *code = pages(1, ANYTHING);
    *code = CONSTANT(7);
    REQUIRE(call_often(code, 100) == 7);
}

int main(int count, char **arguments) {
    handle(SIGUSR1, handler, 0);
    handle(SIGUSR2, handler, 0);
    for (volatile int turn = 0; turn < 20; turn++) {
        char letters[] = "the quick brown fox";
        qsort(letters, strlen(letters), 1, compare);
        even(100);
        tail_first();
        catcher();
        interrupted(SIGUSR1);
        if (!sigsetjmp(handler_landing, 1)) interrupted(SIGUSR2);
        after_signals();
    }
    if (count == 1) beyond_one_thread();
}
