// What the pages show. The scripts beside this file know its names and line numbers.
#define TWICE(code) code code
#define OFTEN(code) TWICE(TWICE(TWICE(TWICE(TWICE(code)))))

static volatile unsigned cells[1 << 16];

static inline __attribute__((always_inline)) unsigned mix(unsigned value) {
    value += cells[value & 0xffff];
    OFTEN(value = value * 31 + (value >> 7);)
    return value;
}

__attribute__((noipa)) unsigned leaf(unsigned value) { return value + 1; }

__attribute__((noipa)) unsigned scatter(unsigned rounds) {
    unsigned value = 1;
    for (unsigned round = 0; round < rounds; round++)
        value = mix(value + round);
    return leaf(value);
}

__attribute__((noipa)) unsigned small(void) { return scatter(1000) + 1; }
__attribute__((noipa)) unsigned large(void) { return scatter(3000) + 1; }

int main(void) {
    cells[0] = small();
    cells[1] = large();
    return 0;
}
