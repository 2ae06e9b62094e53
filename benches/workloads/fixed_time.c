// Preloaded for the study. Lua takes its hash seed and its pivots from these, which would move its figures by several percent.
#include <time.h>

time_t time(time_t *result) { return result ? *result = 0 : 0; }
clock_t clock(void) { return 0; }
