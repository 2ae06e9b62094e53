// Copies the flags of a comparison, just after a system call, and then has no use for them.
    .intel_syntax noprefix
    .globl _start

_start:
    mov r12d, 0x123456 + 200
turn:
    mov eax, 39
    syscall
compares:
    cmp r12, 0x123456
    pushfq
    pop rax
    dec r12d
    cmp r12d, 0x123456 - 10
    jne turn
    mov eax, 60
    xor edi, edi
    syscall
