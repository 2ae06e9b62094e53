// One loop with a labelled instruction of each kind that a translator can get wrong. Its last turns differ from the
// rest: a store then hits the cell that is loaded next.
    .intel_syntax noprefix
    .globl _start
    .set TURNS, 400

_start:
    mov r12d, TURNS
    lea rbx, [rip + cells]
    lea rsi, [rbx + 64]
    lea rdi, [rbx + 128]
    pcmpeqd xmm1, xmm1
turn:
    cmp r12d, 100
    cmovb rsi, rdi
    imul rdx, r12, 3
compares:
    cmp r12, 200
    adc r13, 0
stores:
    mov [rbx + 8], r13
subtracts_vectors:
    psubd xmm0, xmm1
    mov [rsi], rdx
reloads:
    mov rax, [rdi]
    lea r14, [r14 + rax * 2]
    add r14, r12
counts_down:
    dec r12d
    jnz turn
    mov eax, 60
    xor edi, edi
    syscall

    .bss
cells:
    .zero 256
