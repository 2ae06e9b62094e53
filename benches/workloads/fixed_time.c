// Preloaded for the study. Lua seeds its hash tables from the time, which would move its figures by several percent.
#include <time.h>

time_t time(time_t *result) { return result ? *result = 0 : 0; }
