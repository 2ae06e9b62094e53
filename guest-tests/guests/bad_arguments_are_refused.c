// The calls that plait carries out itself fail as the kernel's do.
#include "guest.h"
#include <asm/prctl.h>

int main(void) {
    char *none = pages(1, PROT_NONE), *zeros = pages(1, PROT_READ), *room = pages(2, READ_WRITE);
    SHOW(syscall(SYS_rt_sigaction, 0, NULL, NULL, 8));
    SHOW(syscall(SYS_rt_sigaction, 65, NULL, NULL, 8));
    SHOW(syscall(SYS_rt_sigaction, SIGSTOP, zeros, NULL, 8));
    SHOW(syscall(SYS_rt_sigaction, SIGSTOP, NULL, room, 8));
    SHOW(syscall(SYS_rt_sigaction, SIGHUP, none, NULL, 8));
    SHOW(syscall(SYS_rt_sigaction, SIGHUP, zeros, zeros, 8));
    SHOW(syscall(SYS_rt_sigaction, SIGHUP, NULL, NULL, 16));
    SHOW(syscall(SYS_rt_sigprocmask, 9, zeros, NULL, 8));
    SHOW(syscall(SYS_rt_sigprocmask, 9, NULL, room, 8));
    SHOW(syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, zeros, 8));
    SHOW(syscall(SYS_rt_sigpending, room, 9));
    SHOW(syscall(SYS_rt_sigpending, none, 8));
    SHOW(syscall(SYS_rt_sigsuspend, zeros, 4));
    SHOW(syscall(SYS_rt_sigtimedwait, none, NULL, zeros, 8));
    SHOW(syscall(SYS_pselect6, 0, NULL, NULL, NULL, room + PAGE, none));
    SHOW(syscall(SYS_pselect6, 0, NULL, NULL, NULL, room + PAGE, (void *[]){none, (void *)8}));
    SHOW(syscall(SYS_sigaltstack, &(stack_t){room, 0, 100}, NULL));
    SHOW(syscall(SYS_sigaltstack, &(stack_t){room, 77, 1 << 20}, NULL));
    SHOW(syscall(SYS_arch_prctl, ARCH_SET_GS, -1L));
    SHOW(syscall(SYS_arch_prctl, ARCH_GET_GS, zeros));
    SHOW(syscall(SYS_arch_prctl, 0, 0));
    SHOW(syscall(SYS_mmap, NULL, 0, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    SHOW(syscall(SYS_mmap, NULL, -1L, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    SHOW(syscall(SYS_munmap, room + 1, PAGE));
    SHOW(syscall(SYS_munmap, room, -1L));
    SHOW(syscall(SYS_mprotect, room, -1L, PROT_READ));
    SHOW(syscall(SYS_mprotect, room, 0, PROT_READ));
    SHOW(syscall(SYS_mremap, room, PAGE, 0, 0));
    SHOW(syscall(SYS_madvise, room, -1L, MADV_DONTNEED));
    SHOW(syscall(SYS_shmat, -1, NULL, 0));
    SHOW(syscall(SYS_shmdt, room));
    SHOW(syscall(SYS_readlink, "/proc/self/exe", room, 0));
    SHOW(syscall(SYS_readlink, "/proc/self/exe", zeros, 9));
    SHOW(syscall(SYS_open, memset(room, 'a', 2 * PAGE), O_RDONLY));
    SHOW(syscall(SYS_execve, room, zeros, zeros));
    SHOW(syscall(SYS_execveat, AT_FDCWD, "/bin/sh", zeros, zeros, 1));
    SHOW(syscall(SYS_clone3, none, 88));
    SHOW(syscall(-1));
    SHOW(reap(fork() ?: ({ __asm__ volatile("xor %%esp, %%esp; syscall" ::"a"(SYS_rt_sigreturn)); 0; })));
}
