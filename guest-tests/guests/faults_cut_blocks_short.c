// Takes every kind of fault, trap and signal in the middle of a block. It has no C library, so it runs the same
// instructions whatever the CPU and the kernel.
// flags: -nostdlib -static -fno-stack-protector
#include "guest.h"

static char guarded[2 * PAGE] __attribute__((aligned(PAGE)));
static volatile long handled, resume_at;

static long kernel(long number, long a, long b, long c) {
    register long mask_size __asm__("r10") = 8;
    __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(mask_size) : "rcx", "r11", "memory");
    return number;
}

__attribute__((naked)) static void leave_handler(void) { __asm__("mov $15, %eax; syscall"); }

static void on_signal(int signal, siginfo_t *info, void *context) {
    handled++;
    if (resume_at) SAVED(context, RIP) = resume_at;
    else if (signal == SIGSEGV) kernel(SYS_mprotect, (long)guarded + PAGE, PAGE, READ_WRITE);
    resume_at = 0;
}

// The handler goes on two instructions after the one that faults.
#define SKIPPED(instruction) \
    __asm__ volatile("lea 1f(%%rip), %%rax; mov %%rax, %0; xor %%ecx, %%ecx;" instruction "; nop; nop; 1: nop" \
                     : "=m"(resume_at) :: "rax", "rcx", "rdx", "memory")

// The handler lets the instruction try again.
#define RETRIED(instruction) \
    kernel(SYS_mprotect, (long)guarded + PAGE, PAGE, PROT_NONE); \
    __asm__ volatile("lea %0, %%rdi; mov %%rdi, %%rsi; mov $9, %%ecx;" instruction "; nop" \
                     :: "m"(guarded[PAGE - 4]) : "rax", "rcx", "rsi", "rdi", "memory")

__attribute__((noinline)) static long fibonacci(long n) { return n < 2 ? n : fibonacci(n - 1) + fibonacci(n - 2); }

static void turn(long number) {
    SKIPPED("mov (%%rcx), %%eax");
    SKIPPED("div %%ecx");
    SKIPPED("ud2");
    SKIPPED("hlt");
    SKIPPED("call *(%%rcx)");
    SKIPPED("jmp *%%rcx");
    SKIPPED("xsave (%%rcx)");
    __asm__ volatile("fxsave %0" : "=m"(guarded));
    RETRIED("incl 4(%%rdi)");
    RETRIED("rep stosb");
    RETRIED("rep lodsb");
    __asm__ volatile("nop; int3; nop; xor %%ecx, %%ecx; rep movsb; rep lodsb" ::: "rax", "rcx", "memory");
    kernel(SYS_kill, kernel(SYS_getpid, 0, 0, 0), SIGUSR1, 0);
    if (number & 1) handled += fibonacci(number % 11) & 0;
}

__attribute__((force_align_arg_pointer)) void _start(void) {
    enum { TURNS = 40, RESTORER = 0x4000000 };
    static const int signals[] = {SIGSEGV, SIGFPE, SIGILL, SIGTRAP, SIGUSR1};
    long action[] = {(long)on_signal, SA_SIGINFO | SA_NODEFER | RESTORER, (long)leave_handler, 0};
    for (int index = 0; index < 5; index++) kernel(SYS_rt_sigaction, signals[index], (long)action, 0);
    for (long number = 0; number < TURNS; number++) turn(number);
    kernel(SYS_exit, handled != 12 * TURNS, 0, 0);
}
