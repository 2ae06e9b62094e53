// No program can be written while it runs, or run while it is being written.
#include "guest.h"
#include <sys/sendfile.h>

int main(int count, char **args) {
    if (count > 1) {
        SHOW(open(args[0], O_RDWR));
        SHOW(open("/proc/self/exe", O_WRONLY));
        SHOW(truncate(args[0], 0));
        SHOW(creat(args[0], 0700));
        SHOW(open(args[0], O_RDONLY | O_TRUNC));
        SHOW(open(args[0], O_RDONLY) >= 0);
        raise(SIGSTOP);
        return 0;
    }
    char directory[] = "/tmp/busy-XXXXXX";
    int self = open(args[0], O_RDONLY);
    REQUIRE(mkdtemp(directory) && chdir(directory) == 0);
    int copy = open("copy", O_WRONLY | O_CREAT, 0700), status;
    REQUIRE(sendfile(copy, self, NULL, 1 << 24) > 0 && symlink("copy", "link") == 0);
    SHOW(execl("./copy", "./copy", "child", NULL));
    close(copy);
    SHOW(syscall(SYS_execveat, AT_FDCWD, "link", (char *[]){"link", "child", NULL}, environ, AT_SYMLINK_NOFOLLOW));

    pid_t child = fork() ?: execl("./copy", "./copy", "child", NULL);
    REQUIRE(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
    SHOW(open("link", O_WRONLY));
    SHOW(kill(child, SIGCONT) + reap(child));
    SHOW(open("link", O_WRONLY) >= 0);
    return unlink("link") + unlink("copy") + rmdir(directory);
}
