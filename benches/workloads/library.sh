# Builds a static library of ten small files with make, and a program that uses it.
set -e
rm -rf library
mkdir library
cd library
for base in 2 3 4 5 6 7 8 9 10 11; do
    cat >"base$base.c" <<END
#include <stdio.h>
void print_in_base$base(unsigned number) {
    char digits[40], *next = digits + sizeof digits;
    for (*--next = 0; number; number /= $base) *--next = "0123456789a"[number % $base];
    puts(next);
}
END
done
echo 'void print_in_base7(unsigned); int main(void) { print_in_base7(1000000); }' >program.c
cat >Makefile <<'END'
CFLAGS := -O2 -Wall
program: program.o libbases.a
libbases.a: $(addsuffix .o,$(basename $(wildcard base*.c))) ; ar rcs $@ $^
END
make --silent
./program
