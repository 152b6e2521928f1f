/* What all the C files share. They are compiled as one unit. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* Marks a function that Python calls. routines.py reads its prototype. */
#define EXPORT

#define INLINE static inline __attribute__((always_inline))

typedef PETSC_INDEX index_t;

/* An entry's place in its row takes one byte. This one marks a cell whose entries have none. */
enum { NO_PLACE = 255 };

/* Compressed rows, with ascending columns. */
typedef struct {
  index_t *starts, *columns;
  double *values;
} Rows;

#define FOR_ROW(k, rows, i) for (index_t k = (rows)->starts[i]; k < (rows)->starts[(i) + 1]; k++)

/* Adds a column to the ascending ones from `start` up to `end`. */
static inline void insert(index_t *columns, index_t start, index_t end, index_t column) {
  for (; end > start && columns[end - 1] > column; end--) columns[end] = columns[end - 1];
  columns[end] = column;
}
