"""One module a method: labels in, kernels called, result out."""
