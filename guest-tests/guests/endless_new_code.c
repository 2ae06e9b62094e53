// A guest that keeps generating code, in two threads, never runs out of room for its translations.
#include "guest.h"

enum { FUNCTIONS = 20000 };

static void *generate(void *unused) {
    struct constant *code = pages(FUNCTIONS * sizeof *code / PAGE + 1, ANYTHING);
    long sum = 0;
    for (int i = 0; i < FUNCTIONS; i++) code[i] = CONSTANT(i);
    for (int i = 0; i < FUNCTIONS; i++) sum += call(&code[i]);
    return (void *)sum;
}

int main(void) {
    pthread_t other = spawn(generate, NULL);
    SHOW(generate(NULL));
    SHOW(join(other));
}
