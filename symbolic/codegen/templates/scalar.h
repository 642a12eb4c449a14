#include <math.h>

typedef double real;
typedef int truth;

#define LANES 1
#define LANE(x, lane) (x)
#define ALL_LANES 1
#define REAL(x) (x)
#define NOT(condition) (!(condition))
#define ANY(condition) (condition)
#define CHOOSE(condition, yes, no) ((condition) ? (yes) : (no))
#define STORE(on, place, value) ((void)(on), (place) = (value))
#define SQRT(x) sqrt(x)
#define ABS(x) fabs(x)
#define CALL1(function, x) function(x)
#define CALL2(function, x, y) function(x, y)
