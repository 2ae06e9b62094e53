// A loop whose count is all that changes.
    .intel_syntax noprefix
    .globl _start

_start:
    mov r12d, 400
counts_down:
    sub r12d, 1
    jnz counts_down
    mov eax, 60
    xor edi, edi
    syscall
