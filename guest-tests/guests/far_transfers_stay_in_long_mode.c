// Far calls, jumps and returns within the 64-bit code segment, and an iretq that turns single-stepping on.
// flags: -no-pie -mno-red-zone
#include "guest.h"

extern char callee[], landing[], stepped[];

static void trapped(int signal, siginfo_t *info, void *context) {
    SAY("trapped after one instruction: %d", SAVED(context, RIP) == (greg_t)stepped);
    SAVED(context, EFL) &= ~0x100;
}

int main(void) {
    struct { uint32_t offset, selector; } to_callee = {(uintptr_t)callee, 0x33}, to_landing = {(uintptr_t)landing, 0x30};
    long total = 0;
    for (int turn = 0; turn < HOT / 10; turn++)
        __asm__ volatile("lcalll *(%1); ljmpl *(%2)\n"
                         "callee: add 4(%%rsp), %k0; lretl\n"
                         "landing:" : "+r"(total) : "r"(&to_callee), "r"(&to_landing) : "memory");
    SAY("selectors pushed: %lx", total);

    handle(SIGTRAP, trapped, 0);
    __asm__ volatile("mov %%rsp, %%rax; push $0x2b; push %%rax; push $0x302; push $0x33; push $1f; iretq; ud2\n"
                     "1: nop\nstepped: nop" ::: "rax", "memory");
}
