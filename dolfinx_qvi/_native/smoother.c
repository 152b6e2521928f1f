/* Gauss-Seidel sweeps for A = L + D + U. The one from zero leaves the residual at little cost, and
   none reads the row of a node that is joined to no other, as each active node is. */

enum { ALONE = -1 };

/* Finds and inverts the diagonal entries of the `wanted` rows, or of all. Says whether none is 0. */
EXPORT bool find_pivots(const Rows *A, int64_t rows, index_t *restrict pivots,
                        double *restrict inverse, const bool *wanted) {
  bool regular = true;
  for (int64_t i = 0; i < rows; i++) {
    if (wanted && !wanted[i]) continue;
    index_t at = ALONE, filled = 0;
    FOR_ROW(k, A, i) {
      at = A->columns[k] == i ? k : at;
      filled += A->values[k] != 0;
    }
    const double pivot = at == ALONE ? 0 : A->values[at];
    regular &= pivot != 0;
    inverse[i] = 1 / pivot;
    pivots[i] = filled > 1 ? at : ALONE;
  }
  return regular;
}

/* Solves (L + D)x = b, and writes r = -Ux, which is the residual. b may be r. If A is symmetric,
   each row of L is a column of U, and is used again while it is in the cache. */
EXPORT void sweep_forward(const Rows *A, int64_t rows, const index_t *pivots, const double *inverse,
                          double *r, bool symmetric, const double *b, double *restrict x) {
  const index_t *restrict starts = A->starts, *restrict columns = A->columns;
  const double *restrict values = A->values;
  for (int64_t i = 0; i < rows; i++) {
    const index_t start = starts[i], pivot = pivots[i];
    double sum = b[i];
    for (index_t k = start; k < pivot; k++) sum -= values[k] * x[columns[k]];
    x[i] = sum *= inverse[i];
    r[i] = 0;
    if (symmetric)
      for (index_t k = start; k < pivot; k++) r[columns[k]] -= values[k] * sum;
  }
  for (int64_t i = 0; i < rows && !symmetric; i++) {
    if (pivots[i] == ALONE) continue;
    double sum = 0;
    for (index_t k = pivots[i] + 1; k < starts[i + 1]; k++) sum -= values[k] * x[columns[k]];
    r[i] = sum;
  }
}

/* Replaces x by the y that solves (D + U)y = b - Lx. The newest value comes last in each sum, so
   that the rest need not wait for it. */
EXPORT void sweep_backward(const Rows *A, int64_t rows, const index_t *pivots,
                           const double *inverse, const double *restrict b, double *restrict x) {
  const index_t *restrict starts = A->starts, *restrict columns = A->columns;
  const double *restrict values = A->values;
  for (int64_t i = rows - 1; i >= 0; i--) {
    const index_t pivot = pivots[i];
    double sum = b[i];
    if (pivot != ALONE) {
      for (index_t k = starts[i]; k < pivot; k++) sum -= values[k] * x[columns[k]];
      for (index_t k = starts[i + 1] - 1; k > pivot; k--) sum -= values[k] * x[columns[k]];
    }
    x[i] = sum * inverse[i];
  }
}

/* Stands in for PCMG's residual, which the forward sweep has already written. */
EXPORT int32_t keep_residual(void *matrix, void *b, void *x, void *r) { return 0; }
