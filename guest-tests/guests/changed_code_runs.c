// However code is changed or moved, the new bytes are what runs.
#include "guest.h"
#include <sys/shm.h>

static volatile int *volatile spinning;

static void *spin(void *code) { return (void *)(long)call(code); }

int main(void) {
    struct constant *code = pages(1, ANYTHING);
    for (int value = 0; value < 200; value++) *code = CONSTANT(value), REQUIRE(call_often(code, 50) == value);

    // movb $9, 1(%rip); mov $0, %eax; ret
    SHOW(call(memcpy(code, "\xc6\x05\x01\0\0\0\x09\xb8\0\0\0\0\xc3", 13)));

    char *pair = pages(2, ANYTHING);
    struct constant *straddling = (void *)(pair + PAGE - 2);
    *straddling = CONSTANT(1);
    SHOW(call_often(straddling, HOT));
    pair[PAGE] = 1;
    SHOW(call_often(straddling, HOT));
    pair = mremap(pair, 2 * PAGE, 64 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, pages(64, PROT_NONE));
    SHOW(call(pair + PAGE - 2));
    *(struct constant *)(pair + 63 * PAGE) = CONSTANT(2);
    SHOW(call(pair + 63 * PAGE));

    int file = memfd_create("code", 0);
    REQUIRE(write(file, &CONSTANT(3), sizeof *code) > 0);
    struct constant *private = mmap(NULL, PAGE, ANYTHING, MAP_PRIVATE, file, 0);
    private->value = 4;
    SHOW(call_often(private, HOT));
    madvise(private, PAGE, MADV_DONTNEED);
    SHOW(call(private));

    struct constant *writable = mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, file, 0);
    void *runnable = mmap(NULL, PAGE, READ_RUN, MAP_SHARED, file, 0);
    SHOW(call_often(runnable, HOT));
    writable->value = 5;
    SHOW(call_often(runnable, HOT));
    reap(fork() ?: (writable->value = 6, _exit(0), 0));
    SHOW(call(runnable));

    // A private mapping follows its file until it is written to.
    runnable = mmap(NULL, PAGE, READ_RUN, MAP_PRIVATE, file, 0);
    SHOW(call_often(runnable, HOT));
    writable->value = 12;
    SHOW(call_often(runnable, HOT));
    REQUIRE(pwrite(file, &CONSTANT(13), sizeof *code, 0) > 0);
    SHOW(call(runnable));

    // A child that is denied a page cannot run what its parent ran there.
    for (int turn = 0; turn < 3; turn++) {
        code = pages(1, ANYTHING);
        *code = CONSTANT(14);
        call_often(code, HOT);
        madvise(code, PAGE, turn ? MADV_DONTFORK : MADV_WIPEONFORK);
        if (turn == 2) madvise(code, PAGE, MADV_DOFORK);
        // Zeros are `add %al, (%rax)`, and RAX counts the vector arguments.
        SHOW(reap(fork() ?: (_exit(((int (*)(int, ...))code)(0)), 0)));
    }

    int segment = shmget(IPC_PRIVATE, PAGE, 0700);
    writable = shmat(segment, NULL, 0), runnable = shmat(segment, NULL, SHM_EXEC | SHM_RDONLY);
    shmctl(segment, IPC_RMID, NULL);
    for (int value = 7; value < 9; value++) *writable = CONSTANT(value), SHOW(call_often(runnable, HOT));

    // The part of a failed mprotect that comes before the hole still takes effect.
    code = pages(2, READ_WRITE);
    *code = CONSTANT(10);
    munmap((char *)code + PAGE, PAGE);
    SHOW(mprotect(code, 2 * PAGE, READ_RUN));
    SHOW(call(code));

    // Another thread is in `1: incl 2048(%rip); mov $0, %eax; test %eax, %eax; jz 1b; ret` when its constant changes.
    char *loop = memcpy(pages(2, ANYTHING), "\xff\x05\xfa\x0f\0\0\xb8\0\0\0\0\x85\xc0\x74\xf1\xc3", 16);
    spinning = (int *)(loop + PAGE);
    pthread_t thread = spawn(spin, loop);
    while (*spinning < HOT) sched_yield();
    *(volatile char *)(loop + 7) = 11;
    SHOW(join(thread));
}
