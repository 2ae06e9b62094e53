// Keeps writing to many pages, and reads the time between turns. Only memory holds what the comparison has found.
    .intel_syntax noprefix
    .globl _start
    .set PAGES, 200

_start:
    mov r12d, 0x123456 + 600
turn:
    lea rbx, [rip + cells]
    mov ebp, PAGES
fills:
    add qword ptr [rbx + 16], 1
    add rbx, 4096
    dec ebp
    jnz fills
compares:
    cmp r12, 0x123456
    adc qword ptr [rip + count], 0
    mov eax, 228
    mov edi, 1
    lea rsi, [rip + cells]
    syscall
    add r13, [rsi + 8]
    dec r12d
    cmp r12d, 0x123456 - 300
    jne turn
    mov eax, 60
    xor edi, edi
    syscall

    .bss
count:
    .zero 8
cells:
    .zero 4096 * PAGES
