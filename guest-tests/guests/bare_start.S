// With no C library: registers start at zero, the stack is aligned, bss is clear, and syscall sets RCX and R11.
// ends: exit 42
    .globl _start
_start:
    .irp register, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
    or %\register, %rax
    .endr
    or cleared(%rip), %rax
    jnz wrong
    test $15, %spl
    jnz wrong
    cmpq $1, (%rsp)
    jne wrong

    mov $39, %eax  // getpid
    stc
    syscall
after:
    jnc wrong
    cmp $after, %rcx
    jne wrong
    and $0x201, %r11
    cmp $0x201, %r11
    jne wrong
    mov status(%rip), %edi
    jmp leave
wrong:
    mov $1, %edi
leave:
    mov $60, %eax  // exit
    syscall

    .data
status: .long 42
    .bss
cleared: .quad 0
