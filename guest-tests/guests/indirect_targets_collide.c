// Indirect calls reach the right one of many functions whose addresses end in the same 16 or 32 bits, also after some of
// them have been replaced.
#include "guest.h"

enum { FUNCTIONS = 40 };

static void call_all(struct constant *functions[]) {
    for (int round = 0; round < 3; round++) {
        for (int i = round; i < FUNCTIONS; i += round + 1) *functions[i] = CONSTANT(10 * round + i);
        unsigned sum = 0;
        for (int turn = 0; turn < 4 * HOT; turn++) sum = sum * 3 + call(functions[turn % FUNCTIONS]);
        SHOW(sum);
    }
}

int main(void) {
    struct constant *functions[FUNCTIONS];
    for (int shift = 16; shift <= 32; shift += 16) {
        for (long i = 0; i < FUNCTIONS; i++) {
            void *place = (void *)(((long)shift << 40) + (i << shift));
            functions[i] = mmap(place, PAGE, ANYTHING, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            REQUIRE(functions[i] == place);
        }
        call_all(functions);
    }
}
