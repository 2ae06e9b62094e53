// Kernels written for x86-64-v4, chosen by name. A second argument is the percentage of the usual work to do.
#include <immintrin.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int percent = 100;

enum { SIDE = 192, ROWS = 4, LANES = 16, VECTORS = 3 };
static _Alignas(64) float left[SIDE][SIDE], right[SIDE][SIDE], product[SIDE][SIDE];

// A tile of the product stays in registers while a row and a column go by.
static void multiply_tile(int row, int column) {
    __m512 sums[ROWS][VECTORS];
    for (int r = 0; r < ROWS; r++)
        for (int v = 0; v < VECTORS; v++) sums[r][v] = _mm512_load_ps(&product[row + r][column + v * LANES]);
    for (int k = 0; k < SIDE; k++)
        for (int r = 0; r < ROWS; r++)
            for (int v = 0; v < VECTORS; v++) {
                __m512 factors = _mm512_load_ps(&right[k][column + v * LANES]);
                sums[r][v] = _mm512_fmadd_ps(_mm512_set1_ps(left[row + r][k]), factors, sums[r][v]);
            }
    for (int r = 0; r < ROWS; r++)
        for (int v = 0; v < VECTORS; v++) _mm512_store_ps(&product[row + r][column + v * LANES], sums[r][v]);
}

static uint64_t matmul(void) {
    for (int i = 0; i < SIDE * SIDE; i++) left[i / SIDE][i % SIDE] = i % 9, right[i / SIDE][i % SIDE] = i % 7 / 16.0f;
    for (int round = 0; round < 60 * percent; round++)
        for (int row = 0; row < SIDE; row += ROWS)
            for (int column = 0; column < SIDE; column += VECTORS * LANES) multiply_tile(row, column);
    uint64_t sum = 0;
    for (int i = 0; i < SIDE * SIDE; i++) sum = sum * 31 + (uint64_t)product[i / SIDE][i % SIDE];
    return sum;
}

enum { TEXT_BYTES = 1 << 18 };
static _Alignas(64) uint8_t text[TEXT_BYTES], capitals[TEXT_BYTES];

static void fill_text(void) {
    static const char ALPHABET[] = "etaoin shrdlu, ETA 0189\ncmfwyp .";
    uint32_t state = 7;
    for (int at = 0; at < TEXT_BYTES; at++) state = state * 1664525 + 1013904223, text[at] = ALPHABET[state >> 27];
}

// Copies a record in capitals, and counts its words and lines. A mask covers what is left of it at the end.
static uint64_t scan_record(int start, int end) {
    uint64_t words = 0, lines = 0, was_letter = 0;
    for (int at = start; at < end; at += 64) {
        __mmask64 within = end - at >= 64 ? ~0ull : _bzhi_u64(~0ull, end - at);
        __m512i bytes = _mm512_maskz_loadu_epi8(within, text + at), case_bit = _mm512_set1_epi8(0x20);
        __m512i place = _mm512_sub_epi8(_mm512_or_si512(bytes, case_bit), _mm512_set1_epi8('a'));
        __mmask64 letters = _mm512_cmplt_epu8_mask(place, _mm512_set1_epi8(26));
        __mmask64 small = _mm512_mask_test_epi8_mask(letters, bytes, case_bit);
        _mm512_mask_storeu_epi8(capitals + at, within, _mm512_mask_sub_epi8(bytes, small, bytes, case_bit));
        lines += _mm_popcnt_u64(_mm512_cmpeq_epi8_mask(bytes, _mm512_set1_epi8('\n')));
        words += _mm_popcnt_u64(letters & ~(letters << 1 | was_letter));
        was_letter = letters >> 63;
    }
    return words + (lines << 32);
}

static uint64_t scan(void) {
    fill_text();
    uint64_t sum = 0;
    for (int round = 0; round < 600 * percent; round++) {
        int length = 3000 + round % 97;
        for (int start = 0; start + length <= TEXT_BYTES; start += length) sum += scan_record(start, start + length);
        sum += capitals[round];
    }
    return sum;
}

// Sixteen streams side by side, each with eight words of state, mixed as in the SHA-2 family.
static uint64_t hash(void) {
    enum { XOR3 = 0x96, CHOOSE = 0xca, MAJORITY = 0xe8 };
#define SPREAD(x, p, q, r) _mm512_ternarylogic_epi32(_mm512_ror_epi32(x, p), _mm512_ror_epi32(x, q), _mm512_ror_epi32(x, r), XOR3)
    fill_text();
    __m512i state[8];
    for (int word = 0; word < 8; word++) state[word] = _mm512_set1_epi32(0x9e3779b9 * (word + 1));
    for (int round = 0; round < 250 * percent; round++)
        for (int at = 0; at < TEXT_BYTES; at += 8 * 64)
#pragma GCC unroll 8
            for (int step = 0; step < 8; step++) {
#define WORD(n) state[(n - step) & 7]
                __m512i input = _mm512_add_epi32(WORD(7), _mm512_load_si512(text + at + 64 * step));
                __m512i chosen = _mm512_ternarylogic_epi32(WORD(4), WORD(5), WORD(6), CHOOSE);
                __m512i first = _mm512_add_epi32(_mm512_add_epi32(input, chosen), SPREAD(WORD(4), 6, 11, 25));
                __m512i most = _mm512_ternarylogic_epi32(WORD(0), WORD(1), WORD(2), MAJORITY);
                WORD(3) = _mm512_add_epi32(WORD(3), first);
                WORD(7) = _mm512_add_epi32(first, _mm512_add_epi32(most, SPREAD(WORD(0), 2, 13, 22)));
            }
    return _mm512_reduce_add_epi64(_mm512_xor_si512(state[0], state[4]));
}

int main(int count, char **arguments) {
    static const struct { const char *name; uint64_t (*run)(void); } KERNELS[] = {{"matmul", matmul}, {"scan", scan}, {"hash", hash}};
    if (count > 2) percent = atoi(arguments[2]);
    for (size_t index = 0; count > 1 && index < sizeof KERNELS / sizeof *KERNELS; index++)
        if (!strcmp(arguments[1], KERNELS[index].name)) return printf("%016lx\n", KERNELS[index].run()) < 0;
    fputs("usage: avx512 matmul|scan|hash [PERCENT]\n", stderr);
    return 2;
}
