"""The obstacle map S and the state map Φ: one equation within its constraints."""
