// flags: -no-pie
// Two threads, a forked child and the program that a second child executes each store to a variable of their own. Given
// a program, that is what the second child executes; otherwise it is this one.
#include "guest.h"

enum { STORES = 5000 };
volatile int in_main, in_thread, in_child, after_exec;

#define STORER(name, variable)                          \
    __attribute__((noinline)) void *name(void *unused) { \
        for (int i = 0; i < STORES; i++) variable = i;  \
        return unused;                                  \
    }
STORER(store_in_main, in_main)
STORER(store_in_thread, in_thread)
STORER(store_in_child, in_child)
STORER(store_after_exec, after_exec)

__attribute__((noinline)) void never_runs(void) { abort(); }

static void *spin(void *unused) {
    for (volatile int turns = 0;; turns++) {}
    return unused;
}

int main(int count, char **args) {
    if (count > 3) never_runs();
    if (count == 3) {
        store_after_exec(NULL);
        return 7;
    }
    pthread_t thread = spawn(store_in_thread, NULL);
    store_in_main(NULL);
    pid_t child = fork();
    if (child == 0) store_in_child(NULL), _exit(3);
    SHOW(reap(child));
    if ((child = fork()) == 0) {
        // The threads that an `execve` or an exit ends may be anywhere.
        spawn(spin, NULL);
        REQUIRE(chdir("/") == 0);
        execl(count == 2 ? args[1] : "/proc/self/exe", "again", "after", "exec", NULL);
        _exit(1);
    }
    SHOW(reap(child));
    REQUIRE(pthread_join(thread, NULL) == 0);
    spawn(spin, NULL);
}
