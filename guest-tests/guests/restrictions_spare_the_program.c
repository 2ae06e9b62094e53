// A program that restricts itself to what it needs goes on working: threads, children, new code and changed code.
#include "guest.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

enum { SET_MDWE = 65, REFUSE_EXEC_GAIN = 1 };
static struct constant *code;

static void refuse(unsigned verdict, const int *calls, int count) {
    struct sock_filter filter[64] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0)};
    for (int i = 0; i < count; i++)
        filter[1 + i] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ, calls[i], count - i, 0);
    filter[count + 1] = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW);
    filter[count + 2] = (struct sock_filter)BPF_STMT(BPF_RET, verdict);
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){count + 3, filter}) == 0);
}

static void *add_up(void *count) {
    volatile double sum = 0;
    for (long i = 0; i < (long)count; i++) sum += i;
    return (void *)(long)sum;
}

static void work(void) {
    for (int i = 0; i < 3; i++) {
        pthread_t first = spawn(add_up, (void *)HOT), second = spawn(add_up, (void *)100);
        *code = CONSTANT(10 + i);
        SHOW((long)join(first) + (long)join(second) + call_often(code, HOT));
    }
    // Parent and child must not share what is translated from here on.
    pid_t child = fork();
    *code = CONSTANT(child ? 20 : 21);
    if (!child) _exit(call_often(code, HOT) + (long)add_up((void *)5));
    int status = reap(child);
    SHOW(call_often(code, HOT) + status);
}

// The last four are needed by tools, which say whose results they write and read the program's symbols.
static void under_filter(unsigned verdict, int spares_tools) {
    int unused[] = {SYS_set_tid_address, SYS_sigaltstack, SYS_unshare, SYS_prctl,  SYS_tgkill, SYS_openat2,
                    SYS_clock_nanosleep, SYS_execveat,    SYS_gettid,  SYS_getpid, SYS_statx,  SYS_fcntl};
    refuse(verdict, unused, sizeof unused / sizeof *unused - 4 * spares_tools);
    work();
    __builtin_trap();
}

// So much new code makes plait's heap grow.
static void without_advice(void) {
    enum { FUNCTIONS = 30000 };
    struct constant *many = pages(FUNCTIONS * sizeof *many / PAGE + 1, ANYTHING);
    for (int i = 0; i < FUNCTIONS; i++) many[i] = CONSTANT(i);
    refuse(SECCOMP_RET_KILL_PROCESS, (int[]){SYS_madvise}, 1);
    long sum = 0;
    for (int i = 0; i < FUNCTIONS; i++) sum += call(many + i);
    SHOW(sum);
}

static void without_new_executable_memory(char *program) {
    if (prctl(SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0)) return;
    work();
    execl(program, program, "again", NULL);
}

static void answer(int signal, siginfo_t *information, void *context) {
    SAY("trapped %d, with %lld in RAX", information->si_syscall, SAVED(context, RAX));
    SAVED(context, RAX) = -EDOM;
}

static void with_own_calls_trapped(void) {
    handle(SIGSYS, answer, 0);
    refuse(SECCOMP_RET_TRAP, (int[]){SYS_mremap, SYS_getppid, SYS_clone, SYS_chdir}, 4);
    SHOW(mremap(code, PAGE, 2 * PAGE, MREMAP_MAYMOVE));
    SHOW(syscall(SYS_getppid));
    SHOW(fork());
    SHOW(chdir("/"));
    SHOW(call(code));
}

static void with_no_mappings_left(int neighbours) {
    char *row = pages(5, neighbours);
    REQUIRE(mprotect(row + PAGE, 3 * PAGE, ANYTHING) == 0);
    for (int i = 1; i < 4; i++) call(memcpy(row + i * PAGE, &CONSTANT(i), sizeof *code));
    for (int i = 0; i < 70000 && mmap(NULL, PAGE, i & 1, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED; i++) {}
    SHOW(call(memcpy(row + 2 * PAGE, &CONSTANT(30), sizeof *code)));
}

static void after_sealing(void) {
    enum { MSEAL = 462 };
    syscall(MSEAL, code, (long)PAGE, 0L);
    *code = CONSTANT(40);
    SHOW(call_often(code, HOT));
}

int main(int count, char **args) {
    if (count > 1) {
        pid_t child = fork();
        long sum = (long)add_up(child ? (void *)HOT : (void *)7);
        if (!child) _exit(sum);
        return SHOW(reap(child) + sum + (long)join(spawn(add_up, (void *)9))), 0;
    }
    code = pages(1, ANYTHING), *code = CONSTANT(1);
    call_often(code, HOT);
    APART(under_filter(SECCOMP_RET_ERRNO | EPERM, 0));
    APART(under_filter(SECCOMP_RET_KILL_PROCESS, !getenv("WITHOUT_TOOLS")));
    APART(without_advice());
    APART(without_new_executable_memory(args[0]));
    APART(with_own_calls_trapped());
    APART(with_no_mappings_left(PROT_NONE));
    APART(with_no_mappings_left(READ_RUN));
    APART(after_sealing());
}
