// Gives a debugger a hot function, a call back from a shared library, a second thread, children and a signal.
// flags: -g -O0
#include "guest.h"

int total, watched;
volatile int is_spinning;
static int channel[2];

int add(int amount) { return total += amount; }
int compare(const void *left, const void *right) { return *(const int *)left - *(const int *)right; }
double halve(double value) { return value / 2; }
void warmed_up(void) {}
void thread_is_waiting(void) {}
void caught(int signal, siginfo_t *information, void *context) { SAY("caught %d", signal); }

void *wait_for_a_byte(void *ready) {
    char byte;
    pthread_setname_np(pthread_self(), "reader");
    pthread_barrier_wait(ready);
    REQUIRE(read(channel[0], &byte, 1) == 1);
    return NULL;
}

int main(void) {
    // The debugger's socket must be neither here to be closed, nor in the way.
    closefrom(3);
    REQUIRE(pipe(channel) == 0);
    SAY("descriptor %d", channel[0]);

    for (int turn = 0; turn < 2 * HOT; turn++) {
        if (turn == HOT) warmed_up();
        add(1);
    }
    int numbers[] = {3, 1, 2};
    qsort(numbers, 3, sizeof *numbers, compare);
    watched = 7;
    SAY("total %d, half %.2f", total, halve(5));

    pthread_barrier_t ready;
    pthread_barrier_init(&ready, NULL, 2);
    pthread_t thread = spawn(wait_for_a_byte, &ready);
    pthread_barrier_wait(&ready);
    thread_is_waiting();
    REQUIRE(write(channel[1], "", 1) == 1);
    join(thread);

    pid_t child = fork();
    if (child == 0) _exit(halve(6));
    SAY("forked %d", WEXITSTATUS(reap(child)));
    if ((child = vfork()) == 0) _exit(halve(8));
    SAY("vforked %d", WEXITSTATUS(reap(child)));

    handle(SIGUSR1, caught, 0);
    raise(SIGUSR1);
    pthread_setname_np(pthread_self(), "spinning");
    while (is_spinning) {}
}
