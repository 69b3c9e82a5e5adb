"""The paper's model: each test belongs to one of two Gaussian groups."""
