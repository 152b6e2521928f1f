/* The sparsity pattern of cells' matrices, among the nodes below `size`, which a rank owns. */

/* Lists the cells around each node. `starts` comes zeroed, with size + 2 entries. */
EXPORT void cells_by_node(const int32_t *nodes, int64_t cell_count, int64_t width, int64_t size,
                          int64_t *restrict starts, int32_t *restrict cells) {
  for (int64_t k = 0; k < cell_count * width; k++)
    if (nodes[k] < size) starts[nodes[k] + 2]++;
  for (int64_t i = 0; i < size; i++) starts[i + 2] += starts[i + 1];
  for (int64_t cell = 0; cell < cell_count; cell++)
    for (int64_t k = cell * width; k < (cell + 1) * width; k++)
      if (nodes[k] < size) cells[starts[nodes[k] + 1]++] = cell;
}

/* Writes the ascending columns of each row, and each cell's entries' places in their rows, as far
   as a byte holds them. `marks` is work space, and comes filled with -1. */
EXPORT void find_places(const int32_t *nodes, int64_t width, int64_t size,
                        const int64_t *cell_starts, const int32_t *cells, index_t *restrict marks,
                        index_t *restrict starts, index_t *restrict columns,
                        uint8_t *restrict places) {
  index_t end = starts[0] = 0;
  for (int64_t i = 0; i < size; i++) {
    const index_t start = end;
    for (int64_t c = cell_starts[i]; c < cell_starts[i + 1]; c++)
      for (int64_t k = cells[c] * width; k < (cells[c] + 1) * width; k++) {
        const int32_t j = nodes[k];
        if (j >= size || marks[j] >= start) continue;
        marks[j] = end;
        insert(columns, start, end++, j);
      }
    starts[i + 1] = end;
    for (index_t at = start; at < end; at++) marks[columns[at]] = at;
    for (int64_t c = cell_starts[i]; c < cell_starts[i + 1]; c++) {
      const int32_t *corners = nodes + cells[c] * width;
      uint8_t *tensor = places + cells[c] * width * width;
      for (int64_t row = 0; row < width; row++) {
        if (corners[row] != i) continue;
        for (int64_t k = 0; k < width; k++) {
          const index_t place = corners[k] < size ? marks[corners[k]] - start : NO_PLACE;
          tensor[row * width + k] = place < NO_PLACE ? place : NO_PLACE;
        }
      }
    }
  }
}

/* Marks in its first place each cell that lacks any. */
EXPORT void mark_unplaced(int64_t cell_count, int64_t entries, uint8_t *places) {
  for (uint8_t *tensor = places; tensor < places + cell_count * entries; tensor += entries)
    if (memchr(tensor, NO_PLACE, entries)) tensor[0] = NO_PLACE;
}

/* The columns of the pattern in which each entry is a block. */
EXPORT void unroll_blocks(const index_t *starts, const index_t *columns, int64_t size,
                          int64_t block, index_t *restrict unrolled) {
  for (int64_t i = 0; i < size; i++)
    for (int64_t a = 0; a < block; a++)
      for (index_t k = starts[i]; k < starts[i + 1]; k++)
        for (int64_t b = 0; b < block; b++) *unrolled++ = block * columns[k] + b;
}

/* The positions of entries that the pattern has. */
EXPORT void find_entries(const index_t *starts, const index_t *columns, int64_t count,
                         const int64_t *rows, const int64_t *wanted, int64_t *restrict positions) {
  for (int64_t k = 0; k < count; k++) {
    index_t at = starts[rows[k]];
    while (columns[at] != wanted[k]) at++;
    positions[k] = at;
  }
}
