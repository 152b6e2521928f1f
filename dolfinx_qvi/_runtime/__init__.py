"""What a running job needs: reductions over ranks, the clock and the memory check."""
