// Atomics add up, a thousand threads live at once, dead owners give up robust locks, and the last thread's exit is the
// process's.
// ends: exit 9
#include "guest.h"

enum { CROWD = 1000 };
static pthread_barrier_t everyone;
static pthread_mutex_t robust;
static long total;
static __thread long own;

static void *add(void *step) {
    for (int i = 0; i < HOT; i++) __atomic_fetch_add(&total, (long)step, __ATOMIC_SEQ_CST), own++;
    return (void *)own;
}

static void *meet(void *value) { return pthread_barrier_wait(&everyone), value; }
static void *abandon_lock(void *unused) { return pthread_mutex_lock(&robust), NULL; }

static void *sleep_for_ever(void *unused) {
    for (;;) pause();
    return NULL;
}

static void *finish(void *first) {
    join((pthread_t)first);
    SAY("outlived the first thread");
    return (void *)syscall(SYS_exit_group, 9);
}

int main(void) {
    static pthread_t threads[CROWD];
    pthread_t cancelled = spawn(sleep_for_ever, NULL);
    pthread_cancel(cancelled);
    SHOW(join(cancelled) == PTHREAD_CANCELED);

    for (long i = 0; i < 3; i++) threads[i] = spawn(add, (void *)(i + 1));
    // The C library signals every thread for this.
    SHOW(setuid(getuid()));
    for (int i = 0; i < 3; i++) SHOW(join(threads[i]));
    SHOW(total);

    long sum = 0;
    pthread_barrier_init(&everyone, NULL, CROWD);
    for (long i = 0; i < CROWD; i++) threads[i] = spawn(meet, (void *)i);
    for (int i = 0; i < CROWD; i++) sum += (long)join(threads[i]);
    SHOW(sum);

    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&robust, &attributes);
    join(spawn(abandon_lock, NULL));
    SHOW(pthread_mutex_lock(&robust) == EOWNERDEAD);

    spawn(finish, (void *)pthread_self());
    pthread_exit(NULL);
}
