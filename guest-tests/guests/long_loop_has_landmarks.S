// One loop with no system call. Given an argument, it runs for more than a billion instructions.
    .intel_syntax noprefix
    .globl _start

_start:
    mov r12d, 180000000
    mov eax, 10000
    cmp qword ptr [rsp], 1
    cmove r12d, eax
    mov ebp, 5
multiplies:
    imul rdx, r12, 0x5a5a5a
mixes:
    xor rbx, rdx
compares:
    cmp r12, 0x123456
    adc r13, 0
    dec r12d
branches:
    jnz multiplies
    mov eax, 60
    xor edi, edi
    syscall
