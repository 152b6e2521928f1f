/* Projected over-relaxation for a linear obstacle problem, on all nodes or near chosen ones. */

/* Sweeps over the `nodes`, or over all, to and fro. The residual is r0 + Kd. */
EXPORT void relax(const Rows *K, const double *r0, const double *compliance, const int64_t *nodes,
                  int64_t count, int64_t sweeps, double weight, const double *lower,
                  const double *upper, double *restrict d) {
  for (int64_t sweep = 0; sweep < sweeps; sweep++)
    for (int64_t n = 0; n < count; n++) {
      const int64_t place = sweep % 2 ? count - 1 - n : n, i = nodes ? nodes[place] : place;
      double r = r0[i];
      FOR_ROW(k, K, i) r += K->values[k] * d[K->columns[k]];
      const double goal = d[i] - weight * compliance[i] * r;
      d[i] = goal < lower[i] ? lower[i] : goal > upper[i] ? upper[i] : goal;
    }
}

/* Marks the nodes with a neighbour on another side. */
EXPORT void mark_fronts(const Rows *K, int64_t rows, const int8_t *side, bool *restrict marks) {
  for (int64_t i = 0; i < rows; i++)
    if (side[i]) FOR_ROW(k, K, i) marks[i] |= side[K->columns[k]] != side[i];
}

/* Adds layers of neighbours to the marked nodes. `queue` is work space. */
EXPORT void widen(const Rows *K, int64_t rows, int64_t layers, int32_t *restrict queue,
                  bool *restrict marks) {
  int64_t next = 0, end = 0;
  for (int64_t i = 0; i < rows; i++)
    if (marks[i]) queue[end++] = i;
  for (int64_t layer = 0; layer < layers; layer++)
    for (const int64_t last = end; next < last; next++)
      FOR_ROW(k, K, queue[next]) {
        const index_t j = K->columns[k];
        if (!marks[j]) marks[queue[end++] = j] = true;
      }
}
