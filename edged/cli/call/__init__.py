"""Commands that call lambdas."""
