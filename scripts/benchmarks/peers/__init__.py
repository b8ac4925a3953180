"""The rows that time torchlda beside compiled JAX. JAX is imported only when a row is measured."""
