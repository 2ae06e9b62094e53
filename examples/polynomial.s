// Evaluates a polynomial at x = 2 by Horner's rule, and takes the result apart. r8 is its value as a double, r9 its
// exponent, and r10 the same number with its sign set.
//
//     plait asm --run examples/polynomial.s

TERMS    = 4
BYTES    = 8
FRACTION = 52                           // the bits of a double below its exponent
BIAS     = (1<<10) - 1
next     = r14
sum      = f6
x        = f7

.data
coefficients:   real8 1, 0.5, -3, 7.25  // the highest power first

.text
main:
{ .mlx
        nop.m   0
        movl    next = coefficients
}
{ .mfi
        fma.d   x = f1, f1, f1          // f1 is 1, and f0 is 0
        mov     ar.lc = TERMS - 1 ;;
}
        mov     sum = f0
term:
        lfetch  [next]
        ldfd    f8 = [next], BYTES ;;
        fma.d   sum = sum, x, f8
        br.cloop term ;;

        getf.d  r8 = sum ;;
        extr.u  r9 = r8, FRACTION, 11
        dep     r10 = -1, r8, 63, 1 ;;
        add     r9 = -BIAS, r9 ;;
