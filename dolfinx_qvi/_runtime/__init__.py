"""What a running job needs: reductions, errors and signals across ranks, and its budgets."""
