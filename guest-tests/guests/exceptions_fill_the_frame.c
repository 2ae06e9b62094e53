// Each kind of exception gives its signal, code, address, trap number, error code and RIP.
// flags: -mno-red-zone
#include "guest.h"

static sigjmp_buf back;
static char *volatile site, *volatile target;

static void describe(int signal, siginfo_t *info, void *context) {
    char *rip = (char *)SAVED(context, RIP), *address = info->si_addr;
    const char *where = address == rip ? "RIP" : address == target ? "the target" : address ? "elsewhere" : "null";
    SAY("  signal %d, code %d, address %s, trap %lld, error %#llx, RIP %+ld, resume flag %lld", signal, info->si_code,
        where, SAVED(context, TRAPNO), SAVED(context, ERR) & ~1, rip == target ? 99 : rip - site,
        SAVED(context, EFL) >> 16 & 1);
    siglongjmp(back, 1);
}

#define TRY(setup, instruction)                                                             \
    if (SAY("%s", instruction), !sigsetjmp(back, 1))                                        \
    __asm__ volatile("lea 1f(%%rip), %%rax; mov %%rax, %0; " setup "; 1: " instruction "; nop; ud2" \
                     : "=m"(site) : "D"(target) : "rax", "rcx", "rdx", "memory")

int main(void) {
    int signals[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP};
    for (int i = 0; i < 5; i++) handle(signals[i], describe, 0);
    target = pages(1, PROT_READ);
    TRY("", "movb $1, (%1)");
    TRY("", "jmp *%1");
    munmap(target, PAGE);
    target = (char *)PAGE;
    TRY("", "mov (%1), %%al");
    TRY("", "jmp *%1");
    target = mmap(NULL, PAGE, READ_RUN, MAP_PRIVATE, memfd_create("empty", 0), 0);
    TRY("", "mov (%1), %%al");
    TRY("", "jmp *%1");
    TRY("movabs $1 << 62, %%rax", "mov (%%rax), %%al");
    TRY("", "movaps 1(%1), %%xmm0");
    TRY("xor %%ecx, %%ecx", "div %%ecx");
    TRY("", "ud2");
    TRY("", "hlt");
    TRY("", "int3");
    TRY("", "int $0x21");
    TRY("pushf; orl $0x100, (%%rsp); popf", "nop");
}
