"""What can be learned from a `Sample`. Each learner is a plain function, and knows no method."""
