"""A polynomial of the whole matrix: its band, its pattern or its diagonal."""
