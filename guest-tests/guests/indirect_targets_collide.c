// Indirect calls reach the right one of many functions whose addresses end in the same 16 bits, also after some of
// them have been replaced.
#include "guest.h"

enum { FUNCTIONS = 40, STRIDE = 16 * PAGE };

int main(void) {
    char *code = pages(FUNCTIONS * STRIDE / PAGE, ANYTHING);
    for (int round = 0; round < 3; round++) {
        for (int i = round; i < FUNCTIONS; i += round + 1) *(struct constant *)(code + i * STRIDE) = CONSTANT(10 * round + i);
        unsigned sum = 0;
        for (int turn = 0; turn < 4 * HOT; turn++) sum = sum * 3 + call(code + turn % FUNCTIONS * STRIDE);
        SHOW(sum);
    }
}
