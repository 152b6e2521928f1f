/* Integrates over cells, LANES at a time, straight from and into the global arrays. */

/* A function or the coordinates, and the place of their values among a kernel's arguments. */
typedef struct {
  const int32_t *nodes; /* Those of each cell. */
  const double *values;
  int64_t width;      /* The nodes of one cell. */
  int64_t block;      /* The values of one node. */
  int64_t components; /* Those of them that the kernel reads. */
  int64_t offset;
} Source;

typedef struct {
  kernel_t kernel;
  const Source *sources;
  int64_t source_count;
  const double *constants;
  const int32_t *cells; /* NULL stands for 0, 1, 2, ... */
  int64_t cell_count;
  lanes *work; /* Room for the tensor, the coordinates and the coefficients, in this order. */
  int64_t coordinates_at, coefficients_at;
} Integral;

/* Calls a function with the width as a constant, for the common ones, so that its loops unroll. */
#define WITH_WIDTH(function, width, ...)                                                           \
  (width == 3 ? function(3, __VA_ARGS__) : width == 4 ? function(4, __VA_ARGS__)                   \
                                                      : function(width, __VA_ARGS__))

INLINE void gather(int64_t width, const Source *source, const int64_t *restrict cells,
                   lanes *restrict work) {
  const int64_t block = source->block;
  const int32_t *nodes[LANES];
  for (int lane = 0; lane < LANES; lane++) nodes[lane] = source->nodes + cells[lane] * width;
  for (int64_t k = 0; k < source->components; k++) {
    const double *values = source->values + k;
    for (int64_t j = 0; j < width; j++) {
      lanes gathered;
      for (int lane = 0; lane < LANES; lane++) gathered[lane] = values[block * nodes[lane][j]];
      work[source->offset + j * block + k] = gathered;
    }
  }
}

INLINE void scatter(int64_t width, const int32_t *nodes, int64_t block, const double *tensor,
                    double *restrict vector) {
  for (int64_t j = 0; j < width; j++) vector[block * nodes[j]] += tensor[j * block * LANES];
}

INLINE void scatter_rows(int64_t width, const int32_t *nodes, const uint8_t *place,
                         const double *tensor, const index_t *starts, double *restrict values) {
  for (int64_t i = 0; i < width; i++) {
    double *row = values + starts[nodes[i]];
    for (int64_t k = i * width; k < (i + 1) * width; k++) row[place[k]] += tensor[k * LANES];
  }
}

/* The same where each node has several values, and so several rows and columns. */
INLINE void scatter_blocks(int64_t block, int64_t width, const int32_t *nodes, const uint8_t *place,
                           const double *tensor, const index_t *starts, double *restrict values) {
  for (int64_t i = 0; i < width; i++)
    for (int64_t a = 0; a < block; a++) {
      double *row = values + starts[block * nodes[i] + a];
      for (int64_t j = 0; j < width; j++)
        for (int64_t b = 0; b < block; b++, tensor += LANES)
          row[block * place[i * width + j] + b] += *tensor;
    }
}

/* Leaves the tensors of the cells from `first` on in the work array, and returns how many there
   are. The last cell fills any lanes that are left over. */
static int integrate(const Integral *integral, int64_t first, int64_t cells[restrict LANES]) {
  const int used = integral->cell_count - first < LANES ? integral->cell_count - first : LANES;
  lanes *work = integral->work;
  for (int lane = 0; lane < LANES; lane++) {
    const int64_t k = first + (lane < used ? lane : used - 1);
    cells[lane] = integral->cells ? integral->cells[k] : k;
  }
  for (int64_t s = 0; s < integral->source_count; s++)
    WITH_WIDTH(gather, integral->sources[s].width, integral->sources + s, cells, work);
  memset(work, 0, integral->coordinates_at * sizeof(lanes));
  integral->kernel(work, work + integral->coefficients_at, integral->constants,
                   work + integral->coordinates_at);
  return used;
}

EXPORT void integrate_vector(const Integral *integral, const int32_t *nodes, int64_t width,
                             int64_t block, double *restrict vector) {
  const double *tensors = (const double *)integral->work;
  for (int64_t first = 0, cells[LANES]; first < integral->cell_count; first += LANES) {
    const int used = integrate(integral, first, cells);
    for (int64_t k = 0; k < block; k++)
      for (int lane = 0; lane < used; lane++)
        WITH_WIDTH(scatter, width, nodes + cells[lane] * width, block, tensors + k * LANES + lane,
                   vector + k);
  }
}

/* The first position in an ascending array whose entry is at least the key. */
static int64_t bisect(const int32_t *sorted, int64_t size, int32_t key) {
  int64_t low = 0;
  while (low < size) {
    const int64_t middle = (low + size) / 2;
    if (sorted[middle] < key) low = middle + 1;
    else size = middle;
  }
  return low;
}

/* Adds to the entries of a matrix, at the places that find_places has given. The tensors of the
   cells in `aside` go to `tensors_aside` instead. */
EXPORT void integrate_matrix(const Integral *integral, const int32_t *nodes, int64_t width,
                             int64_t block, const uint8_t *places, const index_t *starts,
                             double *restrict values, const int32_t *aside, int64_t aside_count,
                             double *restrict tensors_aside) {
  const int64_t size = width * width * block * block;
  for (int64_t first = 0, cells[LANES]; first < integral->cell_count; first += LANES) {
    const int used = integrate(integral, first, cells);
    for (int lane = 0; lane < used; lane++) {
      const double *tensor = (const double *)integral->work + lane;
      const uint8_t *place = places + cells[lane] * width * width;
      if (place[0] == NO_PLACE) {
        double *kept = tensors_aside + size * bisect(aside, aside_count, cells[lane]);
        for (int64_t k = 0; k < size; k++) kept[k] += tensor[k * LANES];
        continue;
      }
      const int32_t *own = nodes + cells[lane] * width;
      if (block == 1) WITH_WIDTH(scatter_rows, width, own, place, tensor, starts, values);
      else if (block == 2) scatter_blocks(2, width, own, place, tensor, starts, values);
      else scatter_blocks(block, width, own, place, tensor, starts, values);
    }
  }
}
