// A guest that keeps generating code, in two threads, never runs out of room for its translations.
// An argument gives the number of functions that each thread makes.
#include "guest.h"

static int functions = 20000;

static void *generate(void *unused) {
    struct constant *code = pages(functions * sizeof *code / PAGE + 1, ANYTHING);
    long sum = 0;
    for (int i = 0; i < functions; i++) code[i] = CONSTANT(i);
    for (int i = 0; i < functions; i++) sum += call(&code[i]);
    return (void *)sum;
}

int main(int count, char **args) {
    if (count > 1) functions = atoi(args[1]);
    pthread_t other = spawn(generate, NULL);
    SHOW(generate(NULL));
    SHOW(join(other));
}
