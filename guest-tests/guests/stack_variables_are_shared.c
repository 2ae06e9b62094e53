// Variables on one thread's stack keep x86's order for another thread, and loops that wait on them end.
// flags: -O0
#include "guest.h"

enum { TURNS = HOT / 2, ROUNDS = 300 };

struct pair { long data, flag; };

static long get(long *from) { return *from; }
static void put(long *to, long value) { *to = value; }

static void publish(struct pair *pair, long turn) {
    put(&pair->data, turn);
    put(&pair->flag, turn);
}

static void *read_in_order(void *shared) {
    struct pair *pair = shared;
    for (long flag = 0; flag < TURNS;) {
        flag = get(&pair->flag);
        REQUIRE(get(&pair->data) >= flag);
    }
    return NULL;
}

static void *write_in_order(void *shared) {
    for (long turn = 1; turn <= TURNS; turn++) publish(shared, turn);
    return NULL;
}

static long *mailbox;

static void *answer(void *unused) {
    for (long round = 1; round <= ROUNDS; round++) {
        long *question;
        while (!(question = mailbox)) sched_yield();
        mailbox = NULL;
        REQUIRE(question[0] == round);
        question[1] = round;
    }
    return NULL;
}

// It lends out a variable of a new frame, and waits on that. Most turns of the loop make no system call.
static long ask(long round) {
    long question[2] = {round, 0};
    mailbox = question;
    for (long turn = 1; !get(&question[1]); turn++) {
        if (turn % 256 == 0) sched_yield();
    }
    return question[1];
}

static void *raise_flag(void *flag) {
    usleep(20000);
    put(flag, 1);
    return NULL;
}

int main(void) {
    // Code that is made hot before there is a second thread must not outlast that.
    struct pair pair = {0};
    write_in_order(&pair);
    for (int turn = 0; turn < HOT; turn++) read_in_order(&pair);

    void *(*const roles[])(void *) = {read_in_order, write_in_order};
    for (int own = 0; own < 2; own++) {
        pair = (struct pair){0};
        pthread_t other = spawn(roles[!own], &pair);
        roles[own](&pair);
        join(other);
    }

    pthread_t other = spawn(answer, NULL);
    for (long round = 1; round <= ROUNDS; round++) REQUIRE(ask(round) == round);
    join(other);

    long flag = 0;
    other = spawn(raise_flag, &flag);
    while (!get(&flag)) {}
    join(other);
    SAY("in order");
}
