"""A randomised quadrature rule as a value: its design, its values and its control variate."""
