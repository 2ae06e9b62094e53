// Runs a command as if on another host. With no arguments, it shows that a rule takes effect.
//
// usage: host_can_be_mocked RULE... -- COMMAND...
//   CALL=ERRNO                 that system call fails
//   CALL:ARGUMENT&BITS=ERRNO   it fails if the low half of that argument, counted from 0, has any of the bits
//   CALL:ARGUMENT=VALUE=ERRNO  it fails if that half has the value
//   auxv:KEY=VALUE             the command starts with that value in its auxiliary vector
#include "guest.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/user.h>

static void refuse(int number, int argument, int test, unsigned bits, int error) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + sizeof(uint64_t) * argument),
        BPF_JUMP(BPF_JMP | test | BPF_K, bits, 1, bits == 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error),
    };
    struct sock_fprog filter = {sizeof steps / sizeof *steps, steps};
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
}

static long word_at(pid_t child, long *address) {
    errno = 0;
    long word = ptrace(PTRACE_PEEKDATA, child, address, NULL);
    REQUIRE(errno == 0);
    return word;
}

// Returns in a child, whose vector is changed once it has executed a program. The parent ends as the child does.
static void change_auxiliary_vector(int count, long changes[][2]) {
    pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0) {
        REQUIRE(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0);
        return;
    }
    struct user_regs_struct registers;
    REQUIRE(WIFSTOPPED(reap(child)) && ptrace(PTRACE_GETREGS, child, NULL, &registers) == 0);
    long *entry = (long *)registers.rsp;
    entry += word_at(child, entry) + 2;
    while (word_at(child, entry++)) {}
    for (; word_at(child, entry); entry += 2)
        for (int n = 0; n < count; n++)
            if (changes[n][0] == word_at(child, entry)) REQUIRE(!ptrace(PTRACE_POKEDATA, child, entry + 1, changes[n][1]));
    REQUIRE(ptrace(PTRACE_DETACH, child, NULL, NULL) == 0);
    int status = reap(child);
    exit(WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status));
}

int main(int count, char **words) {
    if (count == 1) {
        refuse(SYS_dup3, 2, BPF_JSET, O_CLOEXEC, ENOSYS);
        SHOW(dup3(1, 9, O_CLOEXEC));
        SHOW(dup3(1, 9, 0));
        return 0;
    }
    long changes[count][2];
    int changed = 0, number, argument, bits, error;
    while (*++words && strcmp(*words, "--")) {
        if (sscanf(*words, "auxv:%li=%li", &changes[changed][0], &changes[changed][1]) == 2) changed++;
        else if (sscanf(*words, "%i:%i&%i=%i", &number, &argument, &bits, &error) == 4) refuse(number, argument, BPF_JSET, bits, error);
        else if (sscanf(*words, "%i:%i=%i=%i", &number, &argument, &bits, &error) == 4) refuse(number, argument, BPF_JEQ, bits, error);
        else if (sscanf(*words, "%i=%i", &number, &error) == 2) refuse(number, 0, BPF_JSET, 0, error);
        else REQUIRE(!"each rule is understood");
    }
    REQUIRE(words[0] && words[1]);
    if (changed) change_auxiliary_vector(changed, changes);
    SHOW(execvp(words[1], words + 1));
    return 127;
}
