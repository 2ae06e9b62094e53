// Code is current, and memory is where Linux would put it, after calls that move, split or half change mappings.
#include "guest.h"
#include <sys/shm.h>
#include <sys/uio.h>

static void *returning(void *place, int value) { return memcpy(place, &CONSTANT(value), sizeof(struct constant)); }

static void protection_that_stops_half_way(char *program) {
    char *row = pages(3, READ_WRITE);
    returning(row, 1);
    REQUIRE(mprotect(row, PAGE, READ_RUN) == 0 && call_often(row, HOT) == 1);
    REQUIRE(mmap(row + PAGE, PAGE, PROT_READ, MAP_SHARED | MAP_FIXED, open(program, O_RDONLY), 0) != MAP_FAILED);
    SHOW(mprotect(row, 3 * PAGE, ANYTHING));
    SHOW(call(returning(row, 2)));
}

static void segments(void) {
    int id = shmget(IPC_PRIVATE, 3 * PAGE, 0600);
    char *segment = shmat(id, NULL, 0);
    REQUIRE(segment != (char *)-1 && shmctl(id, IPC_RMID, NULL) == 0);
    char *middle = mmap(segment + PAGE, PAGE, ANYTHING, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    SHOW(shmdt(segment));
    SHOW(call(returning(middle, 3)));
    SHOW(mprotect(middle, PAGE, PROT_READ));
    SHOW(mprotect(middle + PAGE, PAGE, PROT_READ));
}

static void copies_and_moves(void) {
    char *shared = mmap(NULL, PAGE, ANYTHING, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    char *twin = mremap(returning(shared, 4), 0, PAGE, MREMAP_MAYMOVE);
    SHOW(call(twin) + call(shared));
    char *old = returning(pages(1, ANYTHING), 5);
    call(old);
    char *new = mremap(old, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);
    if (new != MAP_FAILED) SHOW(call(new) + call(returning(old, 60)));
}

static void advice_by_descriptor(void) {
    int file = memfd_create("code", 0);
    char path[32];
    sprintf(path, "/proc/self/fd/%d", file);
    REQUIRE(write(file, &CONSTANT(7), sizeof(struct constant)) > 0);
    char *page = mmap(NULL, PAGE, ANYTHING, MAP_PRIVATE, open(path, O_RDONLY), 0);
    call_often(returning(page, 8), HOT);
    syscall(SYS_process_madvise, syscall(SYS_pidfd_open, getpid(), 0), &(struct iovec){page, PAGE}, 1L, MADV_DONTNEED, 0);
    SHOW(call(page));
}

static void *idle(void *unused) { return pause(), unused; }

static void holes_stay_free(void) {
    enum { HOLE = 1 << 16 };
    static _Alignas(PAGE) char stacks[4][64 << 10];
    char *hole = pages(HOLE, PROT_NONE);
    REQUIRE(munmap(hole, (size_t)HOLE * PAGE) == 0);
    for (int i = 0; i < 4; i++) {
        pthread_attr_t attributes;
        pthread_attr_init(&attributes), pthread_attr_setstack(&attributes, stacks[i], sizeof *stacks);
        REQUIRE(pthread_create(&(pthread_t){0}, &attributes, idle, NULL) == 0);
    }
    SHOW(mmap(hole, (size_t)HOLE * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == hole);
}

static void placement(void) {
    char *row = pages(300, READ_WRITE);
    SHOW((uintptr_t)row >> 40 >= 0x60 && (uintptr_t)&row > (uintptr_t)row);
    REQUIRE(munmap(row + 100 * PAGE, 200 * PAGE) == 0);
    SHOW(mremap(row, 100 * PAGE, 200 * PAGE, MREMAP_MAYMOVE) == row);
    char *first = pages(5000, PROT_NONE), *second = pages(5000, PROT_NONE);
    REQUIRE(munmap(first, 5000 * PAGE) == 0);
    SHOW(second < first && pages(5000, PROT_NONE) == first);
}

int main(int count, char **args) {
    APART(protection_that_stops_half_way(args[0]));
    APART(segments());
    APART(copies_and_moves());
    APART(advice_by_descriptor());
    APART(holes_stay_free());
    APART(placement());
}
