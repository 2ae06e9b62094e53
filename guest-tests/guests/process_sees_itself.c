// /proc, the auxiliary vector, descriptors, the break and the clock all look as they do natively.
#include "guest.h"
#include <dirent.h>
#include <sys/auxv.h>
#include <sys/stat.h>

static char text[1 << 16];

static size_t load(const char *path) {
    FILE *file = fopen(path, "r");
    size_t length = fread(text, 1, sizeof text - 1, file);
    text[length] = 0;
    fclose(file);
    return length;
}

static const char *link_name(int directory, const char *path) {
    ssize_t length = readlinkat(directory, path, text, sizeof text - 1);
    REQUIRE(length > 0);
    text[length] = 0;
    return strrchr(text, '/') + 1;
}

int main(int count, char **args) {
    DIR *descriptors = opendir("/proc/self/fd");
    for (struct dirent *entry; (entry = readdir(descriptors));) SAY("descriptor %s", entry->d_name);
    closedir(descriptors);

    SAY("%s", link_name(AT_FDCWD, "/proc/self/exe"));
    SAY("%s", link_name(AT_FDCWD, "/proc/thread-self/exe"));
    SAY("%s", link_name(open("/proc/self", O_PATH), "exe"));
    char parent[32];
    sprintf(parent, "/proc/%d/exe", getpid());
    reap(fork() ?: (SAY("the parent is %s", link_name(AT_FDCWD, parent)), _exit(0), 0));
    struct stat named, linked;
    SHOW(stat(args[0], &named) + stat("/proc/self/exe", &linked) + (named.st_ino == linked.st_ino));
    SHOW(lstat("/proc/self/exe", &linked) + S_ISLNK(linked.st_mode));

    SHOW(load("/proc/self/comm") && SAY("%s", text));
    args[0][0] = '!';
    SHOW(load("/proc/self/cmdline") == strlen(args[0]) + 1 && text[0] == '!');
    SHOW(load("/proc/self/environ") && !strcmp(text, environ[0]));
    char **end = environ;
    while (*end++) {}
    SHOW(memcmp(text, end, load("/proc/self/auxv")));
    SHOW(getauxval(AT_PAGESZ) + getauxval(AT_PHENT) + getauxval(AT_CLKTCK) + getauxval(AT_SECURE));

    struct timespec quick, slow;
    REQUIRE(clock_gettime(CLOCK_MONOTONIC, &quick) == 0 && syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &slow) == 0);
    SHOW(slow.tv_sec - quick.tv_sec < 60 && slow.tv_sec >= quick.tv_sec && sched_getcpu() >= 0);

    char *start = sbrk(0);
    for (int turn = 0; turn < 2; turn++) {
        REQUIRE(sbrk(64 << 20) == start);
        SHOW(start[32 << 20]++);
        REQUIRE(brk(start) == 0);
    }
    SHOW(syscall(SYS_brk, -1L) == (long)start);
}
