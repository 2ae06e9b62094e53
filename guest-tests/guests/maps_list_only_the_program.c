// /proc/self/maps and its relatives show the program's own mappings as it made them, however they are read.
#include "guest.h"
#include <sys/uio.h>

static char text[1 << 20];
static char *row;

static void read_all(int file, int piece) {
    size_t length = 0;
    for (ssize_t more; (more = read(file, text + length, piece)) > 0;) length += more;
    text[length] = 0;
}

// The mappings within `row`, and the totals that another program in the process would change.
static void describe(void) {
    int writable_code = 0, stacks = 0, heaps = 0;
    for (char *line = strtok(text, "\n"); line; line = strtok(NULL, "\n")) {
        char *start, *end, access[5];
        if (sscanf(line, "%p-%p %4s", (void **)&start, (void **)&end, access) != 3) continue;
        writable_code += !strncmp(access, "rwx", 3), stacks += !!strstr(line, "[stack]"), heaps += !!strstr(line, "[heap]");
        REQUIRE(!strstr(line, "[heap]") || (start < (char *)sbrk(0) && (char *)sbrk(0) <= end));
        REQUIRE(!strstr(line, "[stack]") || (start < access && access < end));
        REQUIRE(!strchr(line, '/') || strchr(line, '/') - line == 73);
        REQUIRE(!strchr(line, '/') || strstr(line, ".so") || strstr(line, program_invocation_short_name));
        if (start > row && start < row + 7 * PAGE) SAY("pages %ld to %ld: %s", (start - row) / PAGE, (end - row) / PAGE, access);
    }
    SAY("%d writable and executable, %d stack, %d heap", writable_code, stacks, heaps);
}

int main(void) {
    free(memset(malloc(100), 0, 100)), sbrk(PAGE);
    int early = open("/proc/self/maps", O_RDONLY);
    row = pages(8, PROT_NONE);
    REQUIRE(mprotect(row + PAGE, 3 * PAGE, ANYTHING) == 0 && mprotect(row + 4 * PAGE, PAGE, PROT_WRITE | PROT_EXEC) == 0);
    REQUIRE(mprotect(row + 5 * PAGE, 2 * PAGE, READ_WRITE) == 0);
    call(memcpy(row + 2 * PAGE, &CONSTANT(1), sizeof(struct constant)));
    read_all(early, 1000), describe();

    REQUIRE(mprotect(row + 6 * PAGE, PAGE, PROT_READ) == 0);
    int copy = fcntl(early, F_DUPFD, 20);
    REQUIRE(close(early) == 0 && lseek(copy, 0, SEEK_SET) == 0);
    read_all(copy, 7), describe();
    memset(text, 0, sizeof text);
    REQUIRE(preadv(copy, (struct iovec[]){{text, 10}, {text + 10, 4000}}, 2, 0) > 10);
    describe();

    char path[64];
    sprintf(path, "/proc/%d/task/%d", getpid(), gettid());
    read_all(openat(open(path, O_PATH), "smaps", O_RDONLY), 4096);
    sprintf(path, "%lx-", (uintptr_t)row + PAGE);
    SAY("%.28s", strstr(strstr(text, path), "Size:"));
    describe();

    // A descriptor's number may come to mean something else.
    REQUIRE(dup2(open("/dev/null", O_RDONLY), copy) == copy);
    SHOW(read(copy, text, 100));
}
