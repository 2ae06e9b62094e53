// What the C guests share.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

// HOT is enough turns for a loop to be optimised.
enum { PAGE = 4096, HOT = 20000 };
enum { READ_WRITE = PROT_READ | PROT_WRITE, READ_RUN = PROT_READ | PROT_EXEC, ANYTHING = READ_WRITE | PROT_EXEC };

#define SAY(format, ...) dprintf(1, format "\n", ##__VA_ARGS__)
#define REQUIRE(claim) ((claim) ? (void)0 : (SAY("line %d: %s is false (errno %d)", __LINE__, #claim, errno), _exit(1)))
// Shows a call's result, or its error.
#define SHOW(call) show(#call, (errno = 0, (long)(call)))
#define SAVED(context, name) (((ucontext_t *)(context))->uc_mcontext.gregs[REG_##name])

static inline void show(const char *call, long result) {
    if (result == -1) SAY("%s: %s", call, strerror(errno));
    else SAY("%s = %ld", call, result);
}

static inline void *pages(int count, int protection) {
    void *start = mmap(NULL, (size_t)count * PAGE, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(start != MAP_FAILED);
    return start;
}

static inline void handle(int signal, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    REQUIRE(sigaction(signal, &action, NULL) == 0);
}

static inline void change_mask(int how, int signal) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal);
    REQUIRE(pthread_sigmask(how, &set, NULL) == 0);
}

static inline void alarm_in(long microseconds) {
    REQUIRE(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = microseconds}, NULL) == 0);
}

// The child's wait status, without the core-dump flag.
static inline int reap(pid_t child) {
    int status;
    REQUIRE(waitpid(child, &status, __WALL) == child);
    return status & ~0x80;
}

static inline pthread_t spawn(void *(*body)(void *), void *argument) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 128 << 10);
    REQUIRE(pthread_create(&thread, &attributes, body, argument) == 0);
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    REQUIRE(pthread_join(thread, &result) == 0);
    return result;
}

// A function that returns a constant, as machine code.
struct __attribute__((packed)) constant {
    uint8_t move;
    int32_t value;
    uint8_t ret;
};
#define CONSTANT(value) ((struct constant){0xb8, value, 0xc3})

__attribute__((noinline, unused)) static int call(void *code) {
    __asm__ volatile("" ::: "memory");
    return ((int (*)(void))code)();
}

// What `code` returns, each of `turns` times.
static inline int call_often(void *code, int turns) {
    int first = call(code);
    while (--turns) REQUIRE(call(code) == first);
    return first;
}

// Runs `test` in a child, so that it may restrict or exhaust its process, and shows how that ended.
#define APART(test) SAY(#test " ends with %#x", reap(fork() ?: (alarm(60), test, _exit(0), 0)))

// Waits until a thread is in a call, and gives that call's third argument.
static inline long await_call(pid_t thread, long wanted) {
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", thread);
    for (;; sched_yield()) {
        long number, third;
        FILE *file = fopen(path, "r");
        REQUIRE(file);
        int fields = fscanf(file, "%ld %*x %*x %lx", &number, &third);
        fclose(file);
        if (fields == 2 && number == wanted) return third;
    }
}
