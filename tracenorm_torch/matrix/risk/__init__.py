"""A loss on data: values, gradients and certificates."""
