// Code that goes back and forth between a few versions runs as the one that was last written.
#include "guest.h"

// `1: add $STEP, %eax; dec %edi; jnz 1b; ret` after `xor %eax, %eax`, and a version that is one block.
static const char *const versions[] = {
    "\x31\xc0\x83\xc0\x03\xff\xcf\x75\xf9\xc3",
    "\x31\xc0\x83\xc0\x05\xff\xcf\x75\xf9\xc3",
    "\x8d\x04\xff\xc3\x90\x90\x90\x90\x90\x90",
};
static const int steps[] = {3, 5, 9};

static void alternate(char *writable, int (*runnable)(int), int turns, int calls) {
    for (int turn = 0; turn < turns; turn++) {
        memcpy(writable, versions[turn % 3], 10);
        __asm__ volatile("" ::: "memory");
        for (int i = 1; i <= calls; i++) REQUIRE(runnable(i % 4 + 1) == (i % 4 + 1) * steps[turn % 3]);
    }
}

static void alternate_quickly_and_slowly(char *writable, void *runnable) {
    alternate(writable, runnable, HOT, 1);
    alternate(writable, runnable, 300, 100);
}

int main(void) {
    char *page = pages(1, ANYTHING);
    alternate_quickly_and_slowly(page, page);

    int file = memfd_create("code", 0);
    REQUIRE(ftruncate(file, PAGE) == 0);
    char *writable = mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, file, 0);
    char *runnable = mmap(NULL, PAGE, READ_RUN, MAP_SHARED, file, 0);
    alternate_quickly_and_slowly(writable, runnable);

    char *flipping = pages(1, READ_WRITE);
    for (int turn = 0; turn < HOT / 2; turn++) {
        REQUIRE(mprotect(flipping, PAGE, READ_WRITE) == 0);
        memcpy(flipping, versions[turn % 3], 10);
        REQUIRE(mprotect(flipping, PAGE, READ_RUN) == 0);
        REQUIRE(((int (*)(int))flipping)(2) == 2 * steps[turn % 3]);
    }

    // `mov %dil, 1(%rip); mov $0, %eax; ret` rewrites itself.
    int (*echo)(int) = (void *)memcpy(page + 64, "\x40\x88\x3d\x01\0\0\0\xb8\0\0\0\0\xc3", 13);
    for (int turn = 0; turn < HOT; turn++) REQUIRE(echo(turn % 3) == turn % 3);

    // No earlier version runs once its page has stopped being executable.
    memcpy(page, versions[0], 10);
    REQUIRE(mprotect(page, PAGE, READ_WRITE) == 0);
    APART(call(page));
    REQUIRE(mprotect(flipping, PAGE, READ_WRITE) == 0);
    APART(call(flipping));
}
