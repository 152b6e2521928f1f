/* Copies a matrix's `wanted` rows, or all, with zeros in the rows and columns that are not free.
   Those keep a share of their diagonal, or get `least` if they have none. */
EXPORT void restrict_rows(const Rows *source, int64_t rows, const bool *wanted, const bool *free,
                          const double *diagonal, double share, double least, Rows *target) {
  for (int64_t i = 0; i < rows; i++) {
    if (wanted && !wanted[i]) continue;
    const double pivot = free[i] ? diagonal[i] : diagonal[i] ? share * fabs(diagonal[i]) : least;
    FOR_ROW(k, source, i) {
      const index_t j = source->columns[k];
      target->values[k] = j == i ? pivot : free[i] && free[j] ? source->values[k] : 0;
    }
  }
}
