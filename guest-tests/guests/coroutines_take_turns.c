// Two coroutines do the same work under different callers, and yield from the same place. Another thread finishes them.
// flags: -g -fno-optimize-sibling-calls
#include "guest.h"

#define SEPARATE __attribute__((noipa)) static void

enum { TURNS = 50, STACK_PAGES = 16 };

static ucontext_t scheduler, coroutines[2];
static volatile int sink;

SEPARATE work(void) {
    for (int turn = 0; turn < 100; turn++) sink = turn;
}

SEPARATE yield(int own) { swapcontext(&coroutines[own], &scheduler); }

SEPARATE step(int own) {
    yield(own);
    work();
}

SEPARATE produce(void) {
    for (int turn = 0; turn < TURNS; turn++) step(0);
}

SEPARATE digest(void) { step(1); }

SEPARATE consume(void) {
    for (int turn = 0; turn < TURNS; turn++) digest();
}

SEPARATE schedule(int turns) {
    while (turns--)
        for (int index = 0; index < 2; index++) {
            swapcontext(&scheduler, &coroutines[index]);
            work();
        }
}

static void *finish(void *unused) {
    schedule(TURNS / 2 + 1);
    return NULL;
}

int main(void) {
    for (int index = 0; index < 2; index++) {
        getcontext(&coroutines[index]);
        coroutines[index].uc_stack = (stack_t){.ss_sp = pages(STACK_PAGES, READ_WRITE), .ss_size = STACK_PAGES * PAGE};
        coroutines[index].uc_link = &scheduler;
        makecontext(&coroutines[index], index ? consume : produce, 0);
    }
    schedule(TURNS / 2);
    join(spawn(finish, NULL));
}
