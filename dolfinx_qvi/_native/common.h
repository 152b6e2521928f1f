/* What all the C files share. They are compiled as one unit. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* Marks a function that Python calls. routines.py reads its prototype. */
#define EXPORT

typedef PETSC_INDEX index_t;

/* An entry's place in its row takes one byte. This one marks a cell whose entries have none. */
enum { NO_PLACE = 255 };
