"""The sections that ``python -m xclimens`` prints, one module a method."""
