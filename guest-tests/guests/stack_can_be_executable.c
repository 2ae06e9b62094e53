// A program that asks for an executable stack can run a nested function's trampoline there.
// flags: -Wl,-z,execstack
#include "guest.h"

__attribute__((noipa)) static int apply(int (*function)(int), int value) { return function(value); }

int main(void) {
    long sum = 0;
    for (int offset = 0; offset < 500; offset++) {
        int add(int value) { return value + offset; }
        sum += apply(add, 1);
    }
    SHOW(sum);
}
