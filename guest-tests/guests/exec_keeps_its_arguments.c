// The next program gets exactly the given arguments, environment and descriptors, and a failed exec only fails.
#include "guest.h"
#include <sys/auxv.h>
#include <sys/prctl.h>

static char *words[] = {"--help", "--", "", "\xff", NULL};
static char *variables[] = {"A=1", "A=2", "no equals sign", "LD_LIBRARY_PATH=/nowhere", NULL};

static void create(const char *name, int mode, const char *text) {
    int file = open(name, O_WRONLY | O_CREAT, mode);
    REQUIRE(write(file, text, strlen(text)) >= 0 && close(file) == 0);
}

#define IN_CHILD(call) SHOW(reap(fork() ?: (SHOW(call), _exit(1), 0)))

int main(int count, char **args) {
    if (getenv("A")) {
        char name[16];
        prctl(PR_GET_NAME, name);
        char *path = (char *)getauxval(AT_EXECFN);
        SAY("%s, called %s, next descriptor %d", path, strncmp(path, "/dev/fd/", 8) ? name : "by descriptor", dup(0));
        for (int i = 0; i < count; i++) SAY("  argument <%s>", args[i]);
        for (char **entry = environ; *entry; entry++) SAY("  variable <%s>", *entry);
        return 0;
    }
    REQUIRE(symlink(args[0], "self") == 0);
    create("inner", 0700, "#! ./self  two words \n");
    create("outer", 0700, "#!inner\n");
    create("loop", 0700, "#!loop\n");
    create("orphan", 0700, "#!/nowhere\n");
    create("prose", 0700, "Dear kernel,\n");
    create("locked", 0600, "#!/bin/sh\n");
    const char *paths[] = {"self", "/proc/self/exe", "./outer", "loop", "orphan", "prose", "locked", ".", "", "prose/x"};
    for (int i = 0; i < 10; i++) IN_CHILD(execve(paths[i], words, variables));
    IN_CHILD(syscall(SYS_execve, "self", NULL, variables));
    IN_CHILD(syscall(SYS_execve, "self", words, 1));
    IN_CHILD(fexecve(open("self", O_PATH | O_CLOEXEC), words, variables));
    IN_CHILD(fexecve(open("inner", O_RDONLY), words, variables));
    IN_CHILD(fexecve(open("inner", O_RDONLY | O_CLOEXEC), words, variables));
    IN_CHILD(syscall(SYS_execveat, open(".", O_PATH), "self", words, variables, 0));
    IN_CHILD(syscall(SYS_execveat, AT_FDCWD, "self", words, variables, AT_SYMLINK_NOFOLLOW));
    words[1] = memset(pages(65, READ_WRITE), 'x', 64 * PAGE);
    IN_CHILD(execve("self", words, variables));
}
