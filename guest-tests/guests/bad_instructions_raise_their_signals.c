// Privileged, over-long, misaligned and non-canonical instructions each raise what the CPU raises, at their own address.
#include "guest.h"

static char *volatile start, *volatile end;
static volatile int raised, code;

#define ALIGNMENT_CHECK(change) "lea -128(%%rsp), %%rsp; pushf;" change " $18, (%%rsp); popf; lea 128(%%rsp), %%rsp;"

static void skip(int signal, siginfo_t *info, void *context) {
    __asm__ volatile(ALIGNMENT_CHECK("btrl") ::: "memory");
    REQUIRE(SAVED(context, RIP) == (greg_t)start);
    raised = signal, code = info->si_code;
    SAVED(context, RIP) = (greg_t)end;
}

#define TRY(before, instruction, after)                                                                       \
    do {                                                                                                      \
        raised = code = 0;                                                                                    \
        __asm__ volatile("lea 1f(%%rip), %%rax; mov %%rax, %0; lea 2f(%%rip), %%rax; mov %%rax, %1\n" before  \
                         "\n1:" instruction "\n2:" after                                                      \
                         : "=m"(start), "=m"(end)::"rax", "rcx", "rdx", "r11", "xmm0", "memory");             \
        SAY("%s: signal %d, code %d", instruction, raised, code);                                             \
    } while (0)

#define ASTRAY "movabs $0x4141414141414141, "

int main(void) {
    static char stack[1 << 16];
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL) == 0);
    for (int *signal = (int[]){SIGSEGV, SIGBUS, SIGILL, 0}; *signal; signal++) handle(*signal, skip, SA_ONSTACK);

    TRY("", "hlt", "");
    TRY("", "cli", "");
    TRY("", "inb $0x60", "");
    TRY("", "mov %%cr0, %%rax", "");
    TRY("", "rdmsr", "");
    TRY("", ".fill 15, 1, 0x2e; nop", "");
    TRY("", ".fill 14, 1, 0x2e; nop", "");
    TRY("", ".byte 0xf0; nop", "");
    TRY("or $1, %%rax", "movaps (%%rax), %%xmm0", "");
    TRY("or $1, %%rax", "paddb (%%rax), %%xmm0", "");
    TRY("or $1, %%rax", "fxrstor (%%rax)", "");
    TRY(ALIGNMENT_CHECK("btsl"), "mov 2(%%rsp), %%eax", ALIGNMENT_CHECK("btrl"));
    TRY(ALIGNMENT_CHECK("btsl"), "mov 2(%%rsp), %%ax", ALIGNMENT_CHECK("btrl"));
    TRY(ALIGNMENT_CHECK("btsl"), "lea 1(%%rsp), %%rax", ALIGNMENT_CHECK("btrl"));
    TRY(ALIGNMENT_CHECK("btsl"), "movsd 4(%%rsp), %%xmm0", ALIGNMENT_CHECK("btrl"));
    TRY("mov $0x18, %%eax", "mov %%eax, %%ds", "");
    TRY(ASTRAY "%%r11", "mov (%%r11), %%eax", "");
    TRY("mov %%rbp, %%rdx;" ASTRAY "%%rbp", "mov (%%rbp), %%eax", "mov %%rdx, %%rbp");
    TRY("mov %%rbp, %%rdx;" ASTRAY "%%rbp", "leave", "mov %%rdx, %%rbp");
    TRY("mov %%rsp, %%rdx;" ASTRAY "%%rsp", "push %%rax", "mov %%rdx, %%rsp");

    char *low = pages(2, READ_WRITE);
    REQUIRE(mprotect(low, PAGE, PROT_READ) == 0);
    static char *volatile top;
    top = low + PAGE + 64;
    __asm__ volatile("lea 1f(%%rip), %%rax; mov %%rax, %0; lea 2f(%%rip), %%rax; mov %%rax, %1\n"
                     "mov %%rsp, %%rdx; mov %2, %%rsp\n1: enter $128, $0\n2: mov %%rdx, %%rsp"
                     : "=m"(start), "=m"(end) : "m"(top) : "rax", "rdx", "memory");
    SAY("enter past the end of the stack: signal %d, code %d", raised, code);
}
