/* The product RAP of one rank's blocks, where R is the transpose of P. */

/* Writes no values, since P has them. `result->starts` comes zeroed, with columns + 2 entries. */
EXPORT void transpose(const Rows *P, int64_t rows, int64_t columns, Rows *result) {
  index_t *next = result->starts + 1;
  for (index_t k = 0; k < P->starts[rows]; k++) next[P->columns[k] + 1]++;
  for (int64_t j = 0; j < columns; j++) next[j + 1] += next[j];
  for (int64_t i = 0; i < rows; i++)
    FOR_ROW(k, P, i) result->columns[next[P->columns[k]]++] = i;
}

/* Appends a number to a list unless it has this mark, without a branch to mispredict. */
static inline index_t note(index_t *list, index_t length, index_t *marks, index_t j, index_t mark) {
  list[length] = j;
  length += marks[j] != mark;
  marks[j] = mark;
  return length;
}

/* Writes the pattern of RAP + `extra`, and says whether `room` entries were enough. The marks come
   zeroed. Each list has room for one more than its marks. */
EXPORT bool product_pattern(const Rows *R, const Rows *A, const Rows *P, const Rows *extra,
                            int64_t rows, index_t *restrict fine_marks, index_t *restrict fine,
                            index_t *restrict coarse_marks, index_t *restrict coarse, int64_t room,
                            index_t *restrict starts, index_t *restrict columns) {
  index_t end = starts[0] = 0;
  for (int64_t row = 0; row < rows; row++) {
    index_t reached = 0, found = 0;
    FOR_ROW(r, R, row)
      FOR_ROW(a, A, R->columns[r])
        reached = note(fine, reached, fine_marks, A->columns[a], row + 1);
    for (index_t k = 0; k < reached; k++)
      FOR_ROW(p, P, fine[k]) found = note(coarse, found, coarse_marks, P->columns[p], row + 1);
    FOR_ROW(e, extra, row) found = note(coarse, found, coarse_marks, extra->columns[e], row + 1);
    if (found > room - end) return false;
    for (index_t k = 0; k < found; k++) insert(columns, starts[row], end++, coarse[k]);
    starts[row + 1] = end;
  }
  return true;
}

/* Writes the `wanted` rows of RAP, or all. It leaves out the entries of A whose row and column are
   both in the `seam`, if there is one. The marks and the sums come zeroed. With `weights` for its
   values, R may be any matrix. */
EXPORT void product_values(const Rows *R, const Rows *A, const Rows *P, int64_t rows,
                           const bool *wanted, const bool *seam, index_t *restrict marks,
                           index_t *restrict fine, double *restrict fine_sums,
                           double *restrict coarse_sums, const double *weights, Rows *result) {
  for (int64_t row = 0; row < rows; row++) {
    if (wanted && !wanted[row]) continue;
    index_t reached = 0;
    FOR_ROW(r, R, row) {
      const index_t i = R->columns[r];
      index_t at = P->starts[i];
      FOR_ROW(p, P, i) at += P->columns[p] < row;
      const double weight = weights ? weights[r] : P->values[at];
      const bool in_seam = seam && seam[i];
      FOR_ROW(a, A, i) {
        const index_t j = A->columns[a];
        if (A->values[a] == 0 || (in_seam && seam[j])) continue;
        reached = note(fine, reached, marks, j, row + 1);
        fine_sums[j] += weight * A->values[a];
      }
    }
    for (index_t k = 0; k < reached; k++) {
      const double sum = fine_sums[fine[k]];
      fine_sums[fine[k]] = 0;
      FOR_ROW(p, P, fine[k]) coarse_sums[P->columns[p]] += sum * P->values[p];
    }
    FOR_ROW(k, result, row) {
      result->values[k] = coarse_sums[result->columns[k]];
      coarse_sums[result->columns[k]] = 0;
    }
  }
}

/* Marks the columns of the marked rows. */
EXPORT void mark_columns(const Rows *A, int64_t rows, const bool *marked, bool *restrict columns) {
  for (int64_t i = 0; i < rows; i++)
    if (marked[i]) FOR_ROW(k, A, i) columns[A->columns[k]] = true;
}

/* Adds a matrix to one whose pattern includes its own. */
EXPORT void add_rows(const Rows *A, int64_t rows, Rows *sum) {
  for (int64_t i = 0; i < rows; i++) {
    index_t at = sum->starts[i];
    FOR_ROW(k, A, i) {
      while (sum->columns[at] != A->columns[k]) at++;
      sum->values[at] += A->values[k];
    }
  }
}
